//go:build soak

package soak

// This file finds and kills the host's VMMs without asking the daemon.

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"mitos.run/mitos/internal/vmm/process"
)

// These files are in a VM's folder. A paused sandbox's folder has a sandboxRecord too.
const sandboxRecord, processRecord = "sandbox.json", "process.json"

type runningVM struct {
	dir string
	pid int
}

// readRecord returns the zero value if the record is missing or damaged.
func readRecord[T any](path string) (record T) {
	text, _ := os.ReadFile(path)
	_ = json.Unmarshal(text, &record)
	return record
}

// sandboxIn returns the id of the sandbox that a folder belongs to, or "".
func sandboxIn(dir string) string {
	return readRecord[struct{ ID string }](filepath.Join(dir, sandboxRecord)).ID
}

func foldersIn(parent string) []string {
	dirs, _ := filepath.Glob(filepath.Join(parent, "*"))
	return dirs
}

// runningVMs returns the sandboxes' VMs, by the sandbox's id. It leaves out a sandbox that has two folders because it is being paused,
// resumed or rolled back.
func (h *host) runningVMs() map[string]runningVM {
	folders := map[string][]string{}
	for _, dir := range append(foldersIn(h.home().VMs()), foldersIn(h.home().Paused())...) {
		id := sandboxIn(dir)
		folders[id] = append(folders[id], dir)
	}
	vms, running := map[string]runningVM{}, h.descendants()
	for id, dirs := range folders {
		pid := readRecord[struct{ PID int }](filepath.Join(dirs[0], processRecord)).PID
		if id != "" && len(dirs) == 1 && slices.Contains(running, pid) {
			vms[id] = runningVM{dirs[0], pid}
		}
	}
	return vms
}

// checkStillRunning checks that each of these VMs still has its process and its folder.
func (h *host) checkStillRunning(vms map[string]runningVM) error {
	running := h.descendants()
	for id, vm := range vms {
		if _, err := os.Stat(filepath.Join(vm.dir, sandboxRecord)); err != nil || !slices.Contains(running, vm.pid) {
			return fmt.Errorf("the VM of %s was destroyed", id)
		}
	}
	return nil
}

// killAll kills every process that a stopped daemon has left, and waits until they have ended.
func (h *host) killAll() error {
	return waitUntil("every VMM has ended", func() bool {
		left := h.descendants()
		for _, pid := range left {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have just ended
		}
		// A process can still have threads after it has left the list.
		return len(left) == 0 && !slices.ContainsFunc(foldersIn(h.home().VMs()), func(dir string) bool { return !process.HasEnded(dir) })
	})
}

// descendants returns the daemon and all that it and earlier daemons have started. It also reaps orphaned VMMs, as init would.
func (h *host) descendants() []int {
	children := map[int][]int{}
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path)
		pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
		var state string
		var parent int
		_, _ = fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent) // a process that has just ended gets no parent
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
