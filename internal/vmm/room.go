package vmm

import "golang.org/x/sys/unix"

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
