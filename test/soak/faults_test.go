//go:build soak

package soak

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/stretchr/testify/assert"
)

// faults says which failures have an excuse.
type faults struct {
	// edges rises as each fault begins and ends, so it is odd during one. kills does the same around the killing of a VMM.
	edges, kills atomic.Int64
	// victims holds the ids of the sandboxes whose VMM was killed.
	victims sync.Map
}

// since reports whether a counter tells of a fault at any time since it stood at then.
func since(counter *atomic.Int64, then int64) bool { return then%2 == 1 || counter.Load() != then }

type fault struct {
	name   string
	inject func(*rand.Rand) error
	// restarts says that it ends the daemon.
	restarts bool
}

// disturb injects a fault every dozen operations or so. The last daemon serves a quarter of them all, so that what it leaks shows.
func (tr *trial) disturb(ctx context.Context, random *rand.Rand) {
	h := tr.host
	kinds := []fault{
		{"daemon killed", func(*rand.Rand) error { return h.restart(syscall.SIGKILL) }, true},
		{"daemon stopped", func(*rand.Rand) error { return h.restart(syscall.SIGTERM) }, true},
		{"VMM killed", tr.killVMM, false},
		{"disk filled", func(r *rand.Rand) error { return tr.whileFull(r, func() error { return nil }) }, false},
		{"daemon killed on a full disk", func(r *rand.Rand) error { return tr.whileFull(r, func() error { return h.restart(syscall.SIGKILL) }) }, true},
	}
	kinds = append(kinds, kinds[0], kinds[2])
	for due := int64(0); ; {
		random.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
		for _, kind := range kinds {
			for due = max(due, tr.done.Load()) + 4 + random.Int64N(12); tr.done.Load() < due; time.Sleep(5 * time.Millisecond) {
				if ctx.Err() != nil {
					return
				}
			}
			if kind.restarts && due > *operations*3/4 {
				continue
			}
			time.Sleep(upTo(random, 200*time.Millisecond))
			tr.faults.edges.Add(1)
			assert.NoError(tr.t, kind.inject(random), kind.name)
			tr.faults.edges.Add(1)
			tr.counts.add("faults", kind.name, 1)
		}
	}
}

func upTo(random *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(random.Int64N(int64(limit)))
}

func (tr *trial) whileFull(random *rand.Rand, during func() error) error {
	err := tr.host.disk.Fill()
	time.Sleep(upTo(random, time.Second))
	err = errors.Join(err, during())
	time.Sleep(upTo(random, time.Second))
	// Guests take a moment to go on.
	defer time.Sleep(500 * time.Millisecond)
	return errors.Join(err, tr.host.disk.Free())
}

// killVMM takes any: a sandbox's, a spare's, or one that is only starting.
func (tr *trial) killVMM(random *rand.Rand) error {
	tr.faults.kills.Add(1)
	defer tr.faults.kills.Add(1)
	for ; ; time.Sleep(10 * time.Millisecond) {
		all := tr.host.descendants()
		pid := all[random.IntN(len(all))]
		console, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", pid))
		dir := filepath.Dir(console)
		if filepath.Dir(dir) != tr.host.home().VMs() {
			continue
		}
		// One that has no record yet gets its folder's name, unless it is for a resume or a rollback.
		owner := struct{ ID string }{filepath.Base(dir)}
		record, _ := os.ReadFile(filepath.Join(dir, "sandbox.json"))
		_ = json.Unmarshal(record, &owner)
		tr.faults.victims.Store(owner.ID, true)
		if syscall.Kill(pid, syscall.SIGKILL) == nil {
			// A VMM takes a moment to end.
			time.Sleep(300 * time.Millisecond)
			return nil
		}
	}
}
