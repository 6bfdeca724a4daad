package scope

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
)

// A filesystem in a sparse file cannot tell that the host's disk is full, and it shuts down when a write to that disk fails.
// So the containers are made to report that they are full while the host's disk still has room for all that they have accepted.
const (
	leastRoom = 1 << 30
	// roomGrain is the smallest change of free space that is passed on to the containers.
	roomGrain = 16 << 20
)

// surplus returns the bytes that containers may still take.
func (set *Set) surplus() int64 {
	var disk unix.Statfs_t
	var dirtyKiB int64
	_ = unix.Statfs(set.state.Containers(), &disk) // a disk that cannot be measured counts as full
	memory, _ := os.ReadFile("/proc/meminfo")
	_, dirty, _ := bytes.Cut(memory, []byte("\nDirty:"))
	_, _ = fmt.Sscan(string(dirty), &dirtyKiB)
	return int64(disk.Bavail)*disk.Bsize - dirtyKiB<<10 - leastRoom
}

func (set *Set) checkRoom() error {
	if set.surplus() < 0 {
		return api.NewError(api.CodeDiskFull, "cannot make an encrypted container", "the host's disk has under 1 GiB left", "Free some space, as with `mitos gc`.")
	}
	return nil
}

// guardRoom lowers each container's free space along with the host's, until ctx ends.
// Code that watches a container's free space therefore sees a full disk coming.
func (set *Set) guardRoom(ctx context.Context) {
	for told := map[*Scope]int64{}; ; {
		surplus, now := max(set.surplus(), 0)/roomGrain*roomGrain, map[*Scope]int64{}
		for _, s := range set.All() {
			if was, known := told[s]; known && was == surplus || set.container(s.ID, completeSuffix).LimitRoom(surplus) == nil {
				now[s] = surplus
			}
		}
		told = now
		select {
		case <-time.After(vmm.PollInterval(surplus)):
		case <-ctx.Done():
			return
		}
	}
}

// hasStopped reports whether an error comes from a filesystem that has shut itself down after a failed write.
func hasStopped(err error) bool { return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EROFS) }

// Stage makes a folder for unfinished work.
func (s *Scope) Stage(prefix string) (string, error) {
	dir, err := os.MkdirTemp(s.Staging(), prefix)
	if s.ID != "" && hasStopped(err) {
		return "", api.NewError(api.CodeDiskFull, "the container "+s.ID+" has stopped", "a write to the host's disk failed, most likely because the disk was full",
			"Free some space, and restart the daemon. The restart ends the VMs that run in the container, and keeps the paused sandboxes.")
	}
	return dir, err
}
