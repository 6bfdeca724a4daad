package agent

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
)

const (
	// workloadDir is where the workload's cgroup is mounted. To commands, that cgroup looks like the root.
	workloadDir = "/sys/fs/cgroup"
	// idleGroups is how many empty cgroups are kept for reuse, because creating a cgroup is slow.
	idleGroups = 4
)

// workload is the cgroup that holds every command, so that one write freezes them all.
// Each command has its own cgroup inside it, which limits a fork bomb and lets a timeout kill every descendant.
type workload struct {
	freezer  *os.File
	maxTasks string

	mu      sync.Mutex
	frozen  bool
	made    int
	idle    []*group
	retired []string
}

type group struct {
	dir    *os.File
	killed bool
	// ranOutOfMemory is set once the kernel is known to have killed one of the group's processes for lack of memory.
	ranOutOfMemory bool
}

func newWorkload() (*workload, error) {
	if err := mountWorkloadCgroup(); err != nil {
		return nil, fmt.Errorf("set up cgroups: %w", err)
	}
	if err := enableControllers(workloadDir, "cpu", "pids", "memory"); err != nil {
		return nil, err
	}
	if _, err := os.Stat(workloadDir + "/cgroup.kill"); err != nil {
		return nil, fmt.Errorf("the guest kernel must be 5.14 or later: %w", err)
	}
	text, err := os.ReadFile("/proc/sys/kernel/threads-max")
	if err != nil {
		return nil, err
	}
	threads, err := strconv.Atoi(string(bytes.TrimSpace(text)))
	if err != nil {
		return nil, err
	}
	freezer, err := os.OpenFile(workloadDir+"/cgroup.freeze", os.O_WRONLY, 0)
	return &workload{freezer: freezer, maxTasks: strconv.Itoa(threads / 4)}, err
}

// setFrozen freezes or thaws every command. It does not wait for tasks that are inside the kernel: each stops before it returns to user space.
func (w *workload) setFrozen(frozen bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.frozen = frozen
	state := "0"
	if frozen {
		state = "1"
	}
	_, err := w.freezer.WriteAt([]byte(state), 0)
	return err
}

// acquire returns an empty cgroup for a new command.
func (w *workload) acquire() (*group, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.frozen {
		return nil, errors.New("the workload is frozen for a snapshot")
	}
	if last := len(w.idle) - 1; last >= 0 {
		g := w.idle[last]
		w.idle = w.idle[:last]
		return g, nil
	}
	w.made++
	path := workloadDir + "/" + strconv.Itoa(w.made)
	if err := os.Mkdir(path, 0o755); err != nil {
		return nil, err
	}
	if err := os.WriteFile(path+"/pids.max", []byte(w.maxTasks), 0); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	return &group{dir: dir}, err
}

// release takes back the cgroup of a command that has ended. Descendants that still run stay in it.
func (w *workload) release(g *group) {
	events, _ := os.ReadFile(g.dir.Name() + "/cgroup.events")
	w.mu.Lock()
	defer w.mu.Unlock()
	// Do not reuse a cgroup that was killed: some kernels go on killing whatever is cloned into it.
	// Do not reuse a cgroup that ran out of memory either, because its count of such kills cannot be reset.
	if !g.killed && !g.ranOutOfMemory && len(w.idle) < idleGroups && bytes.Contains(events, []byte("populated 0")) {
		w.idle = append(w.idle, g)
		return
	}
	g.dir.Close()
	w.retired = slices.DeleteFunc(append(w.retired, g.dir.Name()), func(path string) bool { return os.Remove(path) == nil })
}

// checkOutOfMemory reports whether the kernel has killed one of the group's processes for lack of memory.
func (g *group) checkOutOfMemory() bool {
	events, err := os.ReadFile(g.dir.Name() + "/memory.events") // a kernel may lack the memory controller
	g.ranOutOfMemory = err == nil && !bytes.Contains(events, []byte("\noom_kill 0\n"))
	return g.ranOutOfMemory
}

func (g *group) kill() error {
	g.killed = true
	return os.WriteFile(g.dir.Name()+"/cgroup.kill", []byte("1"), 0)
}
