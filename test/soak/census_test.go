//go:build soak

package soak

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/testbed"
)

// census is all that the daemon holds of the host.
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

// settledCensus waits until what was kept warm has gone.
func (h *host) settledCensus() census {
	time.Sleep(idleTimeout + time.Second) // until then, more may yet be started
	require.Eventually(h.t, func() bool { return len(h.descendants()) == 1 }, patience, 100*time.Millisecond)
	time.Sleep(time.Second)
	return h.census()
}

var serial = regexp.MustCompile(`:\[\d+\]`)

func (h *host) census() (c census) {
	// Connections that are kept for reuse would count as the daemon's descriptors.
	h.Close()
	time.Sleep(200 * time.Millisecond)
	namespaces := map[string]bool{}
	for _, pid := range h.descendants() {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
		c.processes = append(c.processes, string(name))
		for _, namespace := range links("/proc/%d/task/*/ns/*", pid) {
			namespaces[namespace] = true
		}
	}
	// A namespace that only a descriptor keeps shows here.
	for _, target := range links("/proc/%d/fd/*", h.daemon.PID) {
		c.descriptors = append(c.descriptors, serial.ReplaceAllString(target, ""))
	}
	series, err := testbed.Scrape(h.metrics)
	require.NoError(h.t, err)
	c.namespaces, c.goroutines, c.cgroups, c.files = len(namespaces), int(series["go_goroutines"]), emptyCgroups(), h.files()
	return c
}

func links(pattern string, pid int) (targets []string) {
	paths, _ := filepath.Glob(fmt.Sprintf(pattern, pid))
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

// descendants also reaps the VMMs that were left to this process, as init would.
func (h *host) descendants() []int {
	children := map[int][]int{}
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path)
		pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
		var state string
		var parent int
		_, _ = fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent) // one that has just ended has no parent
		if state == "Z" && parent == os.Getpid() && pid != h.daemon.PID {
			_, _ = syscall.Wait4(pid, nil, syscall.WNOHANG, nil)
		} else {
			children[parent] = append(children[parent], pid)
		}
	}
	found := map[int]bool{}
	for next := children[os.Getpid()]; len(next) > 0; next = append(next[1:], children[next[0]]...) {
		found[next[0]] = true
	}
	return slices.Sorted(maps.Keys(found))
}

// emptyCgroups leaves out those with members, which are either among the processes or another daemon's.
func emptyCgroups() (empty []string) {
	_ = filepath.WalkDir("/sys/fs/cgroup", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.HasPrefix(entry.Name(), "mitos-") {
			if members, err := os.ReadFile(path + "/cgroup.procs"); err == nil && len(members) == 0 {
				empty = append(empty, path)
			}
		}
		return nil
	})
	return empty
}

// files leaves out the store's folders, of which there are only so many.
func (h *host) files() (paths []string) {
	_ = filepath.WalkDir(string(h.home()), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && (!entry.IsDir() || !strings.HasPrefix(path, h.home().Store())) {
			paths = append(paths, strings.TrimPrefix(path, string(h.home())))
		}
		return nil
	})
	return paths
}
