package process

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Reclaim kills the process that dir records, if it still runs, and removes its cgroup and dir.
func Reclaim(dir string) error {
	if p, err := Find(dir); err == nil {
		p.Kill()
	} else if !errors.Is(err, ErrGone) {
		return err
	}
	return errors.Join(recordedGroup(dir).Remove(), os.RemoveAll(dir))
}

// KillAllIn ends the processes of all folders in parent, and waits for that. It knows them by their consoles, and so needs to read no record.
func KillAllIn(parent string) {
	consoles, _ := filepath.Glob("/proc/[0-9]*/fd/2")
	for _, console := range consoles {
		inside := func() bool {
			path, _ := os.Readlink(console)
			return filepath.Dir(filepath.Dir(path)) == parent && filepath.Base(path) == consolePipe
		}
		var pid int
		if _, err := fmt.Sscanf(console, "/proc/%d/", &pid); err != nil || !inside() {
			continue
		}
		// Checked again once the pidfd is open, so that both name the same process.
		if pidfd, err := unix.PidfdOpen(pid, 0); err == nil {
			if inside() && unix.PidfdSendSignal(pidfd, syscall.SIGKILL, nil, 0) == nil {
				for deadline := time.Now().Add(time.Minute); !hasExited(uintptr(pidfd)) && time.Now().Before(deadline); {
					time.Sleep(time.Millisecond)
				}
			}
			unix.Close(pidfd)
		}
	}
}
