package vmm

import (
	"time"

	"golang.org/x/sys/unix"
)

// leastRoom is the free space below which the host's disk counts as full for guests.
const leastRoom = 128 << 20

// Room returns the bytes that are free beyond that, on the filesystem of dir. It is negative if that counts as full.
func Room(dir string) int64 {
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil || disk.Blocks == 0 {
		return 1 << 40 // one that cannot tell must not stop every guest
	}
	return int64(disk.Bavail)*disk.Bsize - leastRoom
}

// NextLook is how long a watch on a disk may rest while that has so much room.
func NextLook(room int64) time.Duration {
	const fastestFill = 4 << 20 // bytes a millisecond
	return min(max(time.Duration(room/fastestFill)*time.Millisecond, 20*time.Millisecond), 5*time.Second)
}
