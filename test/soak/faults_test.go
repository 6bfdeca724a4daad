//go:build soak

package soak

// This file decides when each fault happens, and injects the faults that leave the daemon running.

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/stretchr/testify/assert"
)

// faults is what the injector and the workers tell each other. Workers use it to decide whether a fault explains a failure.
type faults struct {
	// all is active during every fault. kills is active only during the faults that kill VMMs.
	all, kills activity
	// victims holds the ids of the sandboxes whose VMM may have been killed.
	victims          sync.Map
	allKindsInjected atomic.Bool

	// forkBegins wakes an injector that waits for a fork. lastForkTook is in nanoseconds.
	forkBegins   chan struct{}
	lastForkTook atomic.Int64
}

func (f *faults) isVictim(id string) bool {
	_, found := f.victims.Load(id)
	return found
}

// activity tells whether something was under way at any time in a period. Its spans may overlap.
type activity struct{ begun, ended atomic.Int64 }

func (a *activity) begin() (end func()) {
	a.begun.Add(1)
	return func() { a.ended.Add(1) }
}

// mark begins a period for activeSince.
func (a *activity) mark() int64 { return a.ended.Load() }

func (a *activity) activeSince(mark int64) bool { return a.begun.Load() > mark }

// injector causes faults, one at a time.
type injector struct {
	*trial
	// ctx ends when the workers have finished.
	ctx    context.Context
	random *rand.Rand
}

type fault struct {
	name   string
	inject func() error
	// restarts says that the fault ends the daemon.
	restarts bool
}

// errNoTarget says that a fault found nothing to act on, and must be tried again later.
var errNoTarget = errors.New("the fault has no target")

// run injects a fault about every ten operations. It begins with each kind once, sooner if the run is too short for that pace.
// After that, it does not restart the daemon in the last quarter of the run, so that the daemon's leaks can show.
func (in *injector) run() {
	crash := func() error { return in.restartAfter(syscall.SIGKILL) }
	daemonKilled, vmmKilled := fault{"daemon killed", crash, true}, fault{"VMM killed", in.killVMM, false}
	kinds := []fault{
		daemonKilled, vmmKilled,
		{"daemon stopped", func() error { return in.restartAfter(syscall.SIGTERM) }, true},
		{"daemon killed during a fork", in.killDuringFork, true},
		{"disk filled", func() error { return in.whileDiskIsFull(func() error { return nil }) }, false},
		{"daemon killed on a full disk", func() error { return in.whileDiskIsFull(crash) }, true},
		{"record damaged", in.damageRecord, true},
		{"few descriptors", in.limitDescriptors, true},
		{"host rebooted", in.rebootHost, true},
	}
	lastRestart := *operations * 3 / 4
	for i, kind := range in.shuffled(kinds) {
		in.injectAt(min(int64(i+1)*10, int64(i+1)*lastRestart/int64(len(kinds))), kind)
	}
	in.faults.allKindsInjected.Store(true)

	// These kinds are cheap, and depend most on the moment at which they strike.
	kinds = append(kinds, daemonKilled, vmmKilled)
	for due := int64(0); in.ctx.Err() == nil; {
		for _, kind := range in.shuffled(kinds) {
			due = max(due, in.begun.Load()) + 4 + in.random.Int64N(12)
			if !kind.restarts || due <= lastRestart {
				in.injectAt(due, kind)
			}
		}
	}
}

func (in *injector) shuffled(kinds []fault) []fault {
	kinds = slices.Clone(kinds)
	in.random.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
	return kinds
}

// injectAt injects a fault once this many operations have begun.
func (in *injector) injectAt(due int64, kind fault) {
	for ; in.ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		if in.begun.Load() < due || in.t.Failed() {
			continue
		}
		time.Sleep(upTo(in.random, scaled(200*time.Millisecond)))
		if err := kind.inject(); !errors.Is(err, errNoTarget) {
			assert.NoError(in.t, err, kind.name)
			in.counts.add("faults", kind.name, 1)
			return
		}
		due = in.begun.Load() + 1
	}
}

// upTo returns a random duration below a limit.
func upTo(random *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(random.Int64N(int64(limit)))
}

func (in *injector) whileDiskIsFull(during func() error) error {
	defer in.faults.all.begin()()
	err := in.host.disk.Fill()
	if err == nil {
		time.Sleep(upTo(in.random, scaled(time.Second)))
		err = during()
		time.Sleep(upTo(in.random, scaled(time.Second)))
	}
	// Guests that the full disk has suspended take a moment to continue.
	defer time.Sleep(scaled(500 * time.Millisecond))
	return errors.Join(err, in.host.disk.Free())
}

// killVMM kills a random VMM. It may be a sandbox's, a spare's, or one that is still starting.
func (in *injector) killVMM() error {
	dirs := map[string]int{}
	for _, pid := range in.host.descendants() {
		console, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", pid))
		if dir := filepath.Dir(console); filepath.Dir(dir) == in.host.home().VMs() {
			dirs[dir] = pid
		}
	}
	if len(dirs) == 0 {
		return errNoTarget
	}
	defer in.faults.all.begin()()
	defer in.faults.kills.begin()()
	dir := pick(in.random, dirs)
	// A new sandbox has no record yet, and will get its folder's name as its id. startingVM covers a VMM that is for a resume or a rollback.
	in.faults.victims.Store(filepath.Base(dir), true)
	in.faults.victims.Store(sandboxIn(dir), true)
	if syscall.Kill(dirs[dir], syscall.SIGKILL) != nil {
		return errNoTarget
	}
	// A VMM takes a moment to end.
	time.Sleep(scaled(300 * time.Millisecond))
	return nil
}
