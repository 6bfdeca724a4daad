//go:build soak

// Package soak runs mixed operations on real VMs while it injects faults, and checks that no acknowledged work is lost.
// docs/soak.md lists the faults and the checks. `make soak` runs it, as root.
//
// The seed decides the operations and the faults, but not how they interleave.
package soak

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/testbed"
)

var (
	operations = flag.Int64("operations", 2000, "how many operations to run")
	seed       = flag.Uint64("seed", 0, "the seed that decides the operations and the faults (default: random)")
	workers    = flag.Int("workers", 3, "how many clients run at once")
	daemon     = flag.String("forkd", "", "the path of another build of forkd, such as a build with the race detector")

	bed *testbed.Bed
)

// patience bounds a wait for something that must happen. It does not measure speed.
const patience = 5 * time.Minute

// scaled lengthens a delay inside the emulated KVM host, which is about ten times slower.
func scaled(delay time.Duration) time.Duration {
	if os.Getenv("MITOS_TEST_NESTED") != "" {
		return 10 * delay
	}
	return delay
}

func waitUntil(what string, condition func() bool) error {
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(scaled(20 * time.Millisecond)) {
		if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting until %s", what)
		}
	}
	return nil
}

func TestMain(m *testing.M) { testbed.Main(m, &bed, "shell") }

// trial is what the workers and the injector share.
type trial struct {
	t       *testing.T
	host    *host
	workers []*worker
	// models guards what the workers know of their sandboxes. Each worker holds it for reading, except between operations and between tries.
	// The injector holds it for writing while it starts and checks a daemon.
	models sync.RWMutex
	// begun counts the operations that have begun.
	begun  atomic.Int64
	faults faults
	counts tally
}

func TestSoak(t *testing.T) {
	if os.Geteuid() != 0 {
		testbed.Skip(t, "mounting a disk to fill takes root")
	}
	if *seed == 0 {
		*seed = rand.Uint64N(1 << 32)
	}
	fmt.Printf("%d operations, seed %d\n", *operations, *seed)
	tr := &trial{t: t, host: newHost(t), faults: faults{forkBegins: make(chan struct{})}}
	defer tr.counts.print()
	tr.warmUp()
	before := tr.host.settledCensus()

	for i := range *workers {
		tr.workers = append(tr.workers, newWorker(tr, i+1))
	}
	ctx, stop := context.WithCancel(t.Context())
	var injecting, working sync.WaitGroup
	injecting.Go((&injector{tr, ctx, rand.New(rand.NewPCG(*seed, 0))}).run)
	for _, w := range tr.workers {
		working.Go(w.work)
	}
	began := time.Now()
	working.Wait()
	stop()
	injecting.Wait()
	fmt.Printf("the operations took %s\n", time.Since(began).Round(time.Second))
	require.False(t, t.Failed())

	tr.audit()
	tr.removeAll()
	var after census
	require.EventuallyWithT(t, func(c *assert.CollectT) { after = tr.host.census(); after.compare(c, before) }, scaled(time.Minute), 500*time.Millisecond)
	fmt.Printf("before: %s\nafter:  %s\n", before, after)
}

// warmUp has the daemon make what it keeps for good, such as the template, so that the first census includes it.
func (tr *trial) warmUp() {
	w := newWorker(tr, 0)
	require.NoError(tr.t, w.prepare())
	require.NoError(tr.t, w.createInWorkspace())
	require.NoError(tr.t, w.commit(w.sandboxes[0]))
	require.NoError(tr.t, w.fork(w.sandboxes[0]))
	tr.removeAll()
	tr.counts = tally{}
}

// audit checks every sandbox and revision once more, and that the daemon has no other sandbox.
func (tr *trial) audit() {
	var expected, listed []string
	for _, w := range tr.workers {
		require.NoError(tr.t, w.audit())
		for _, s := range w.sandboxes {
			expected = append(expected, s.id)
		}
	}
	sandboxes, err := tr.host.List(tr.t.Context())
	require.NoError(tr.t, err)
	for _, s := range sandboxes {
		listed = append(listed, s.ID)
	}
	require.ElementsMatch(tr.t, expected, listed, "no sandbox may vanish, and a repeated request must not make a second sandbox")
	checked, err := tr.host.Check(tr.t.Context())
	require.NoError(tr.t, err)
	require.Empty(tr.t, checked.Problems)
}

func (tr *trial) removeAll() {
	ctx, h := tr.t.Context(), tr.host
	removeEach(tr.t, h.Pools, func(p api.Pool) error { return h.RemovePool(ctx, p.Name) })
	removeEach(tr.t, h.List, func(s api.Sandbox) error {
		_, err := h.Sandbox(s.ID).Finish(ctx, api.TerminateRequest{Force: true})
		return err
	})
	removeEach(tr.t, h.Workspaces, func(w api.Workspace) error { return h.Workspace(w.Name).Remove(ctx) })
	removeEach(tr.t, h.Checkpoints, func(c api.Checkpoint) error { return h.RemoveCheckpoint(ctx, c.ID) })
	_, err := h.Collect(ctx, api.CollectRequest{All: true})
	require.NoError(tr.t, err)
}

func removeEach[T any](t *testing.T, list func(context.Context) ([]T, error), remove func(T) error) {
	all, err := list(t.Context())
	require.NoError(t, err)
	for _, item := range all {
		require.NoError(t, remove(item))
	}
}
