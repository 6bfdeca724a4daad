//go:build soak

package soak

// This file finds leaks, by comparing what the daemon holds before and after the run.

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// census lists the host's resources that the daemon holds.
type census struct {
	processes, descriptors, cgroups, files []string
	namespaces, goroutines                 int
}

func (c census) String() string {
	return fmt.Sprintf("%d processes, %d descriptors, %d goroutines, %d namespaces, %d empty cgroups, %d files",
		len(c.processes), len(c.descriptors), c.goroutines, c.namespaces, len(c.cgroups), len(c.files))
}

func (c census) compare(t assert.TestingT, before census) {
	assert.ElementsMatch(t, before.processes, c.processes, "processes")
	assert.ElementsMatch(t, before.descriptors, c.descriptors, "descriptors")
	assert.LessOrEqual(t, c.goroutines, before.goroutines, "goroutines")
	assert.Equal(t, before.namespaces, c.namespaces, "namespaces")
	assert.Subset(t, before.cgroups, c.cgroups, "cgroups")
	assert.ElementsMatch(t, before.files, c.files, "files")
}

// settledCensus takes a census once the spares and the prestarted VMMs have been stopped for idleness.
func (h *host) settledCensus() census {
	time.Sleep(idleTimeout + time.Second) // until then, the daemon may start more VMMs
	require.Eventually(h.t, func() bool { return len(h.descendants()) == 1 }, patience, 100*time.Millisecond)
	time.Sleep(scaled(time.Second))
	return h.census()
}

// inodeNumber matches the part of a name such as "socket:[123]" that differs each time.
var inodeNumber = regexp.MustCompile(`:\[\d+\]`)

func (h *host) census() (c census) {
	// Connections that are kept for reuse would count as the daemon's descriptors.
	h.Close()
	time.Sleep(scaled(200 * time.Millisecond))
	namespaces := map[string]bool{}
	for _, pid := range h.descendants() {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
		c.processes = append(c.processes, string(name))
		for _, namespace := range links("/proc/%d/task/*/ns/*", pid) {
			namespaces[namespace] = true
		}
	}
	// The descriptors also show a namespace that has no process left.
	for _, target := range links("/proc/%d/fd/*", h.daemon.PID) {
		c.descriptors = append(c.descriptors, inodeNumber.ReplaceAllString(target, ""))
	}
	goroutines, err := h.metric("go_goroutines")
	require.NoError(h.t, err)
	c.namespaces, c.goroutines, c.cgroups, c.files = len(namespaces), int(goroutines), emptyCgroups(), h.files()
	return c
}

// links returns the targets of the symbolic links that match a pattern for one process.
func links(pattern string, pid int) (targets []string) {
	paths, _ := filepath.Glob(fmt.Sprintf(pattern, pid))
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

// emptyCgroups returns the mitos cgroups that have no process. Any other cgroup shows among the processes, or belongs to another daemon.
func emptyCgroups() (empty []string) {
	_ = filepath.WalkDir("/sys/fs/cgroup", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.HasPrefix(entry.Name(), "mitos-cluster-") {
			return fs.SkipDir // the cluster tests may be running on the same host
		} else if err == nil && strings.HasPrefix(entry.Name(), "mitos-") {
			if members, err := os.ReadFile(path + "/cgroup.procs"); err == nil && len(members) == 0 {
				empty = append(empty, path)
			}
		}
		return nil
	})
	return empty
}

// files returns the paths in the state folder. It leaves out the store's folders, which are never removed but are bounded in number.
func (h *host) files() (paths []string) {
	_ = filepath.WalkDir(string(h.home()), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && (!entry.IsDir() || !strings.HasPrefix(path, h.home().Store())) {
			paths = append(paths, strings.TrimPrefix(path, string(h.home())))
		}
		return nil
	})
	return paths
}
