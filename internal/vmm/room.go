package vmm

import (
	"time"

	"golang.org/x/sys/unix"
)

// leastRoom is the free space below which the host's disk counts as full for guests.
const leastRoom = 128 << 20

// FreeSpace returns how many bytes guests may still write to the filesystem of dir. It is negative if the filesystem counts as full.
func FreeSpace(dir string) int64 {
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil || disk.Blocks == 0 {
		return 1 << 40 // a filesystem that cannot be measured must not stop every guest
	}
	return int64(disk.Bavail)*disk.Bsize - leastRoom
}

// PollInterval returns how long to wait before checking again a disk that has this much room.
func PollInterval(room int64) time.Duration {
	const fastestFill = 4 << 20 // bytes a millisecond
	return min(max(time.Duration(room/fastestFill)*time.Millisecond, 20*time.Millisecond), 5*time.Second)
}
