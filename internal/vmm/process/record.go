package process

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm/cgroup"
)

const (
	identityFile    = "process.json"
	identityVersion = 1
	groupFile       = "cgroup.json"
	groupVersion    = 1
)

// ErrGone means that the process which a folder names no longer runs.
var ErrGone = errors.New("the VMM no longer runs")

// identity tells a process from any later one with the same PID.
type identity struct {
	Version   int    `json:"version"`
	PID       int    `json:"pid"`
	StartTime string `json:"start_time"`
	BootID    string `json:"boot_id"`
}

type groupRecord struct {
	Version int `json:"version"`
	cgroup.Group
}

func register(dir string, pid int) (*Process, error) {
	self, err := identify(pid)
	if err == nil {
		err = jsonfile.Write(filepath.Join(dir, identityFile), self)
	}
	if err != nil {
		return nil, err
	}
	return attach(dir, self)
}

// recordedGroup returns the zero Group if there is no record.
func recordedGroup(dir string) cgroup.Group {
	var record groupRecord
	_ = jsonfile.Read(filepath.Join(dir, groupFile), groupVersion, &record)
	return record.Group
}

// Find returns the process that dir records, or ErrGone.
func Find(dir string) (*Process, error) {
	var recorded identity
	if err := jsonfile.Read(filepath.Join(dir, identityFile), identityVersion, &recorded); errors.Is(err, jsonfile.ErrNewer) {
		return nil, err
	} else if err != nil {
		return nil, ErrGone
	}
	return attach(dir, recorded)
}

func attach(dir string, want identity) (*Process, error) {
	fd, err := unix.PidfdOpen(want.PID, unix.PIDFD_NONBLOCK)
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENOMEM) {
		return nil, err
	} else if err != nil {
		return nil, ErrGone
	}
	p := &Process{PID: want.PID, Group: recordedGroup(dir), pidfd: os.NewFile(uintptr(fd), "pidfd"), exited: make(chan struct{})}
	// Checked after the pidfd is open, so that both name the same process.
	if found, err := identify(want.PID); err != nil || found != want {
		p.pidfd.Close()
		return nil, ErrGone
	}
	if p.console, err = openConsole(dir); err != nil {
		p.pidfd.Close()
		return nil, err
	}
	go p.watch()
	return p, nil
}

func identify(pid int) (identity, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return identity{}, err
	}
	// The command's name may hold spaces, so fields are counted from its closing bracket.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	const startTime = 19
	if len(fields) <= startTime {
		return identity{}, fs.ErrInvalid
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return identity{identityVersion, pid, string(fields[startTime]), string(bytes.TrimSpace(boot))}, err
}
