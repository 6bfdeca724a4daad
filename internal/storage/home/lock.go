package home

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
)

// Owner is the daemon that serves a state folder.
type Owner struct {
	PID int
	// URL is empty until the daemon listens.
	URL string
}

// Claim is the lock on a state folder, which its daemon holds for as long as it runs.
type Claim struct {
	*os.File
}

// Announce tells clients where the daemon listens.
func (c *Claim) Announce(url string) error {
	_, err := c.WriteAt(fmt.Appendf(nil, "%d %s", os.Getpid(), url), 0)
	return err
}

// Claim makes this process the folder's only daemon, until the claim is closed.
func (d Dir) Claim() (*Claim, error) {
	file, err := os.OpenFile(d.join("forkd.lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// The kernel names the holder of a POSIX lock. So a stale PID can never be mistaken for the daemon's.
	if err := syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK}); err != nil {
		file.Close()
		return nil, api.NewError(api.CodeConflict, fmt.Sprintf("cannot serve %s", d), "another forkd serves it",
			"Stop that daemon with `mitos daemon stop`, or set another MITOS_HOME.")
	}
	// Truncating to one byte keeps the file's disk block, so that a daemon can start on a full disk.
	return &Claim{file}, file.Truncate(1)
}

// Owner returns the running daemon, or nil. The daemon itself must not call Owner, since closing the file would release its POSIX lock.
func (d Dir) Owner() (*Owner, error) {
	file, err := os.Open(d.join("forkd.lock"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	lock := syscall.Flock_t{Type: syscall.F_RDLCK}
	if err := syscall.FcntlFlock(file.Fd(), syscall.F_GETLK, &lock); err != nil || lock.Type == syscall.F_UNLCK {
		return nil, err
	}
	// For a moment after a new daemon takes the lock, the file still has the previous daemon's URL.
	announced, err := os.ReadFile(file.Name())
	owner := &Owner{PID: int(lock.Pid)}
	if pid, url, _ := strings.Cut(string(announced), " "); pid == strconv.Itoa(owner.PID) || owner.PID <= 0 {
		owner.URL = url
	}
	return owner, err
}

// Lock waits for the named job's lock, which all processes share. Closing the returned file releases the lock.
func (d Dir) Lock(ctx context.Context, job string) (*os.File, error) {
	file, err := os.OpenFile(d.join(job+".lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return file, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			select {
			case <-time.After(20 * time.Millisecond):
				continue
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		file.Close()
		return nil, err
	}
}
