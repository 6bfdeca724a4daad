package engine

import (
	"context"
	"slices"
	"time"

	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// leastBlanks are kept even after a single create, for the fork that tends to follow. In husks, where each costs a pod, it takes a fork.
const leastBlanks = 2

// blanks are VMM processes started ahead, for the kind of snapshot that was last restored and as many as its
// largest fork took. Its fields belong to the engine's lock.
type blanks struct {
	ready    []*vm.Prestarted
	platform vmm.Platform
	shape    vmm.Shape
	// berth is that of all that are ready.
	berth   string
	wanted  int
	lastUse time.Time
}

func (e *Engine) wantBlanks(from *snapshot.Snapshot, berth string, count int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := &e.blanks
	if b.berth != berth {
		b.berth, b.wanted = berth, 0
		e.tendBlanks()
	}
	if b.platform != from.Platform || b.shape != from.Shape {
		b.platform, b.shape, b.wanted = from.Platform, from.Shape, 0
	}
	b.wanted, b.lastUse = max(b.wanted, count, leastBlanks), time.Now()
}

func (e *Engine) takeBlank(from *snapshot.Snapshot, berth string) *vm.Prestarted {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, blank := range e.blanks.ready {
		if blank.Fits(from.Platform, from.Shape) && berth == e.blanks.berth {
			e.blanks.ready = slices.Delete(e.blanks.ready, i, i+1)
			return blank
		}
	}
	return nil
}

// tendBlanks drops those that are of no use, and returns the job of making one more, if one is missing. It needs the lock.
func (e *Engine) tendBlanks() func(context.Context) {
	b := &e.blanks
	// A VMM's folder lies in its family's container, which is not known ahead.
	if e.idleSince(b.lastUse) || e.Scopes.Encrypted() {
		b.wanted = 0
	}
	wanted, kept := min(b.wanted, e.SpareVMMs), 0
	b.ready = slices.DeleteFunc(b.ready, func(blank *vm.Prestarted) bool {
		if blank.Fits(b.platform, b.shape) && kept < wanted {
			kept++
			return false
		}
		e.keeper.discard(blank.Destroy)
		return true
	})
	if kept == wanted || checkHeadroom() != nil {
		return nil
	}
	platform, shape, berth := b.platform, b.shape, b.berth
	return func(ctx context.Context) {
		blank, err := e.Host.Prestart(e.atBerth(ctx, berth), newDir(e.Scopes.Node), platform, shape)
		e.mu.Lock()
		defer e.mu.Unlock()
		if err == nil && berth != b.berth {
			e.keeper.discard(blank.Destroy)
			return
		} else if err == nil {
			b.ready = append(b.ready, blank)
		}
		// No more are tried until the next restore, which reports the failure to someone who can act.
		if err != nil || !blank.Fits(platform, shape) {
			b.wanted = 0
		}
	}
}
