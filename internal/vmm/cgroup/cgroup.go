// Package cgroup bounds what one VMM can take from the host, with cgroup v2 or v1.
package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The controllers, by their names in cgroup v2.
const (
	memory = "memory"
	cpu    = "cpu"
	pids   = "pids"
	disk   = "io"

	cpuPeriod = 100_000 // microseconds
)

// Limits is what one VMM may use.
type Limits struct {
	MemoryBytes int64
	CPUs        float64
	Tasks       int
	// DiskBytesPerSecond holds for reading and for writing. Zero is no limit.
	DiskBytesPerSecond int64
}

// Group is one VMM's cgroup. The zero Group limits nothing. It is stored, so that a later daemon can remove it.
type Group struct {
	Unified bool `json:"unified,omitempty"`
	// Dirs holds the folder of each controller. With cgroup v2, all controllers have the same folder.
	Dirs map[string]string `json:"dirs,omitempty"`
	// Exits are v1 groups outside the daemon's container. A VMM joins them first, in order to leave the daemon's own groups.
	Exits []string `json:"exits,omitempty"`
}

func (g Group) folders() []string {
	var folders []string
	for _, dir := range g.Dirs {
		if !slices.Contains(folders, dir) {
			folders = append(folders, dir)
		}
	}
	return folders
}

// Create makes the group, with limits on I/O to each block device "major:minor".
func (g Group) Create(limits Limits, devices ...string) error {
	for _, dir := range g.folders() {
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
	}
	quota := int(limits.CPUs * cpuPeriod)
	err := errors.Join(g.LimitMemory(limits.MemoryBytes), g.write(pids, "pids.max", limits.Tasks))
	if g.Unified {
		err = errors.Join(err, g.write(cpu, "cpu.max", quota, cpuPeriod))
	} else if failure := g.write(cpu, "cpu.cfs_quota_us", quota); !errors.Is(failure, syscall.EINVAL) {
		// EINVAL means that a parent's quota is lower already.
		err = errors.Join(err, failure)
	}
	for _, device := range devices {
		err = errors.Join(err, g.limitDisk(device, limits.DiskBytesPerSecond))
	}
	return err
}

func (g Group) limitDisk(device string, rate int64) error {
	switch {
	case rate == 0 || device == "":
		return nil
	case g.Unified:
		return g.write(disk, "io.max", device, fmt.Sprintf("rbps=%d wbps=%[1]d", rate))
	}
	return errors.Join(g.write(disk, "blkio.throttle.read_bps_device", device, rate), g.write(disk, "blkio.throttle.write_bps_device", device, rate))
}

// LimitMemory changes the memory limit.
func (g Group) LimitMemory(bytes int64) error {
	if g.Unified {
		return g.write(memory, "memory.max", bytes)
	}
	return g.write(memory, "memory.limit_in_bytes", bytes)
}

func (g Group) write(controller, file string, values ...any) error {
	if g.Dirs[controller] == "" {
		return nil
	}
	return os.WriteFile(filepath.Join(g.Dirs[controller], file), fmt.Appendln(nil, values...), 0)
}

// Enclose makes a process start inside a v2 group. The returned file must stay open until it has started.
func (g Group) Enclose(attributes *syscall.SysProcAttr) (*os.File, error) {
	if !g.Unified || len(g.Dirs) == 0 {
		return nil, nil
	}
	dir, err := os.Open(g.folders()[0])
	attributes.UseCgroupFD, attributes.CgroupFD = true, int(dir.Fd())
	return dir, err
}

// Join moves the calling thread, which is about to exec, into a v1 group.
// Moving another process would wait on a lock that takes milliseconds.
func (g Group) Join() error {
	if !g.Unified {
		for _, dir := range g.Exits {
			if err := os.WriteFile(filepath.Join(dir, "cgroup.procs"), []byte("0"), 0); err != nil {
				return err
			}
		}
		for _, dir := range g.folders() {
			if err := os.WriteFile(filepath.Join(dir, "tasks"), []byte("0"), 0); err != nil {
				return err
			}
		}
	}
	return nil
}

var oomKills = regexp.MustCompile(`(?m)^oom_kill (\d+)$`)

// RanOutOfMemory reports whether the kernel has killed a member for lack of memory.
func (g Group) RanOutOfMemory() bool {
	file := "memory.oom_control"
	if g.Unified {
		file = "memory.events"
	}
	events, _ := os.ReadFile(g.Dirs[memory] + "/" + file)
	if match := oomKills.FindSubmatch(events); match != nil {
		count, _ := strconv.Atoi(string(match[1]))
		return count > 0
	}
	return false
}

// Remove deletes a group whose members have been killed. The last of their threads may take a moment to leave.
func (g Group) Remove() (err error) {
	deadline := time.Now().Add(2 * time.Second)
	for _, dir := range g.folders() {
		if !strings.HasPrefix(filepath.Base(dir), namePrefix) {
			continue // a damaged record must not remove somebody else's cgroup
		}
		failure := syscall.Rmdir(dir)
		for ; errors.Is(failure, syscall.EBUSY) && time.Now().Before(deadline); failure = syscall.Rmdir(dir) {
			time.Sleep(time.Millisecond)
		}
		if failure != nil && !errors.Is(failure, fs.ErrNotExist) {
			err = errors.Join(err, fmt.Errorf("remove %s: %w", dir, failure))
		}
	}
	return err
}
