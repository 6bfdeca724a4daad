package sandbox

// The tests of this package run the real Service, with real records and folders, on test doubles for VMs, templates and workspaces.
// They run under testing/synctest, so a day passes in an instant.

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/storage/home"
)

// world is everything that outlives a daemon: the state folder, the VMM processes and the workspaces.
type world struct {
	t    *testing.T
	home home.Dir

	// These say how long the work of a VM takes. All but a snapshot occupy one of the cpus.
	restoreTime, exerciseTime, handOverTime, snapshotTime time.Duration
	cpus                                                  chan struct{}

	// mu is held across each step, so that a copy of the world never holds half of a step.
	mu sync.Mutex
	// vmms has the VMMs that run, by the name of their folder.
	vmms map[string]*fakeVMM
	// revisions and drafts have the files of each finished and unfinished commit, and heads has the head of each workspace.
	revisions, drafts, heads map[string]string
	// buildsEndAt says until when each template is being rebuilt.
	buildsEndAt map[string]time.Time
	// failures has the error that each kind of step fails with.
	failures map[string]error
	// commitsKillGuests makes a guest die whenever it is asked for its files.
	commitsKillGuests bool
	// counts has the number of steps of each kind, and limits has the count from which they fail.
	counts, limits map[string]int

	// stepsUntilCrash counts down to the step before which crashed is made. It is negative if no crash is planned.
	stepsUntilCrash int
	crashed         *world
}

// fakeVMM is a VMM process. Its guest's disk is a file in its folder.
type fakeVMM struct {
	memory string
	exited chan struct{}
}

const fakeCPUs = 2

func newWorld(t *testing.T) *world {
	// On a tmpfs, the engine's syncs cost nothing.
	dir, err := os.MkdirTemp("/dev/shm", "mitos-engine-")
	if err != nil {
		dir = t.TempDir()
	}
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	w := &world{
		t: t, home: home.Dir(dir), cpus: make(chan struct{}, fakeCPUs), stepsUntilCrash: -1, vmms: map[string]*fakeVMM{},
		revisions: map[string]string{}, drafts: map[string]string{}, heads: map[string]string{},
		buildsEndAt: map[string]time.Time{}, failures: map[string]error{}, counts: map[string]int{}, limits: map[string]int{},
	}
	require.NoError(t, w.home.Create())
	return w
}

// step runs one effect on the world, unless steps of its kind are set to fail. A planned crash can come just before it, or just after.
func (w *world) step(kind string, effect func() error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.failures[kind]; err != nil {
		return err
	}
	if limit, limited := w.limits[kind]; limited && w.counts[kind] >= limit {
		return syscall.ENOSPC
	}
	w.counts[kind]++
	w.crashIfDue()
	defer w.crashIfDue()
	return effect()
}

func (w *world) setCommitsKillGuests(kill bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.commitsKillGuests = kill
}

// crashIfDue copies the world as a daemon that was killed at this instant would leave it. The daemon itself runs on in the original.
func (w *world) crashIfDue() {
	if w.stepsUntilCrash == 0 {
		w.crashed = w.clone()
	}
	w.stepsUntilCrash--
}

// crashDuring runs an action, and returns the world that a crash at the given step of the action leaves. It returns nil if there is no such step.
func (w *world) crashDuring(step int, action func()) *world {
	w.mu.Lock()
	w.stepsUntilCrash, w.crashed = step, nil
	w.mu.Unlock()
	action()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stepsUntilCrash = -1
	return w.crashed
}

// clone needs the lock. It links the files, since none is ever changed in place.
func (w *world) clone() *world {
	clone := newWorld(w.t)
	clone.revisions, clone.heads = maps.Clone(w.revisions), maps.Clone(w.heads)
	for name, running := range w.vmms {
		clone.vmms[name] = &fakeVMM{memory: running.memory, exited: make(chan struct{})}
	}
	for _, folder := range []string{w.home.VMs(), w.home.Paused(), w.home.Checkpoints(), w.home.Pools()} {
		require.NoError(w.t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
			target := filepath.Join(string(clone.home), path[len(w.home):])
			if err != nil {
				return err
			} else if entry.IsDir() {
				return os.MkdirAll(target, 0o700)
			}
			return os.Link(path, target)
		}))
	}
	return clone
}

// fail makes every step of a kind fail from now on. A nil error lets those steps work again.
func (w *world) fail(kind string, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failures[kind] = err
}

// failAfter lets some more steps of a kind succeed, and fails all that follow.
func (w *world) failAfter(kind string, steps int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.limits[kind] = w.counts[kind] + steps
}

// kill ends the VMM in a folder, as `kill -9` does.
func (w *world) kill(dir string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.endVMM(dir)
}

// reboot ends every VMM.
func (w *world) reboot() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for name := range w.vmms {
		w.endVMM(name)
	}
}

// endVMM needs the lock.
func (w *world) endVMM(dir string) {
	if running := w.vmms[filepath.Base(dir)]; running != nil {
		close(running.exited)
		delete(w.vmms, filepath.Base(dir))
	}
}

func (w *world) runs(dir string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.vmms[filepath.Base(dir)] != nil
}

func (w *world) count(kind string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts[kind]
}

func (w *world) vmmCount() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.vmms)
}

// useCPU waits for a free CPU, and occupies it for a time.
func (w *world) useCPU(duration time.Duration) {
	if duration == 0 {
		return
	}
	w.cpus <- struct{}{}
	time.Sleep(duration)
	<-w.cpus
}

// steppedRecords makes each access to a real record a step of the world.
type steppedRecords struct {
	registry.Files
	world *world
}

func (r steppedRecords) Read(dir string) (record registry.Record, _ error) {
	err := r.world.step("read record", func() (err error) {
		record, err = r.Files.Read(dir)
		return err
	})
	return record, err
}

func (r steppedRecords) Write(dir string, record registry.Record, durable bool) error {
	return r.world.step("write record", func() error {
		if durable {
			r.world.counts["durable write"]++
		}
		return r.Files.Write(dir, record, durable)
	})
}

func (r steppedRecords) Remove(dir string) error {
	return r.world.step("remove record", func() error { return r.Files.Remove(dir) })
}
