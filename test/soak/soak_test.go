//go:build soak

// Package soak runs mixed operations on real VMs while it kills the daemon and VMMs, fills the disk and drops clients.
// `make soak` runs it, as root. The seed decides the operations and the faults, but not how they interleave.
package soak

import (
	"context"
	"errors"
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
	operations = flag.Int64("operations", 2000, "how many to run")
	seed       = flag.Uint64("seed", 0, "what decides them (default: random)")
	workers    = flag.Int("workers", 3, "clients at once")
	daemon     = flag.String("forkd", "", "another build of forkd, such as one with the race detector")

	bed *testbed.Bed
)

// patience bounds a wait for something that must happen. It is no measure of speed.
const patience = 5 * time.Minute

func TestMain(m *testing.M) { testbed.Main(m, &bed, "shell") }

// trial is what all workers share.
type trial struct {
	t    *testing.T
	host *host
	// done counts the operations that have begun.
	done   atomic.Int64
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
	tr := &trial{t: t, host: newHost(t)}
	defer tr.counts.print()
	tr.warmUp()
	before := tr.host.settledCensus()

	ctx, stop := context.WithCancel(t.Context())
	var disturbing, working sync.WaitGroup
	disturbing.Go(func() { tr.disturb(ctx, rand.New(rand.NewPCG(*seed, 0))) })
	all := make([]*worker, *workers)
	for i := range all {
		all[i] = newWorker(tr, i+1)
		working.Go(all[i].work)
	}
	working.Wait()
	stop()
	disturbing.Wait()
	require.False(t, t.Failed())

	tr.audit(all)
	tr.removeAll()
	var after census
	require.EventuallyWithT(t, func(c *assert.CollectT) { after = tr.host.census(); after.compare(c, before) }, time.Minute, 500*time.Millisecond)
	fmt.Printf("before: %s\nafter:  %s\n", before, after)
}

// warmUp makes what a daemon keeps for good, such as the template.
func (tr *trial) warmUp() {
	w := newWorker(tr, 0)
	require.NoError(tr.t, errors.Join(w.prepare(), w.createBound(), w.commit(w.boxes[0]), w.fork(w.boxes[0])))
	tr.removeAll()
	tr.counts = tally{}
}

// audit checks once more all that was ever acknowledged and should still be there, and that nothing else is.
func (tr *trial) audit(all []*worker) {
	var expected, listed []string
	for _, w := range all {
		require.NoError(tr.t, w.audit())
		for _, b := range w.boxes {
			expected = append(expected, b.id)
		}
	}
	sandboxes, err := tr.host.List(tr.t.Context())
	require.NoError(tr.t, err)
	for _, s := range sandboxes {
		if s.Phase != api.PhaseLost {
			listed = append(listed, s.ID)
		}
	}
	require.ElementsMatch(tr.t, expected, listed, "a request that was repeated must not make a second sandbox")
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
	for _, one := range all {
		require.NoError(t, remove(one))
	}
}
