package pool

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/util/tasks"
)

const (
	// leastVMMs are kept even after a single create, for the fork that often follows.
	leastVMMs = 2
	// prestartPatience is the longest that starting one VMM waits for the node to be quiet.
	prestartPatience = 5 * time.Second
	// vmmCheckInterval is how often prestarted VMMs are checked for having died, or having gone unused for the idle timeout.
	vmmCheckInterval = time.Second
)

// VMMs keeps prestarted VMMs for the kind of snapshot that was last restored, as many as the largest fork of that kind took.
// It is safe for concurrent use.
type VMMs struct {
	warmth  Warmth
	host    machine.Host
	traffic *Traffic
	log     *slog.Logger
	tasks   *tasks.Group
	wakeUp  chan struct{}

	mu      sync.Mutex
	ready   []machine.Prestarted
	kind    machine.Kind
	wanted  int
	lastUse time.Time
}

// StartVMMs returns a VMMs that keeps none until Want is called. The caller must call Close.
func StartVMMs(warmth Warmth, host machine.Host, traffic *Traffic, log *slog.Logger) *VMMs {
	v := &VMMs{warmth: warmth, host: host, traffic: traffic, log: log, tasks: tasks.NewGroup(), wakeUp: make(chan struct{}, 1)}
	v.tasks.Go(v.run)
	return v
}

// Close destroys the prestarted VMMs, and waits for that.
func (v *VMMs) Close() {
	v.tasks.Stop()
	v.mu.Lock()
	v.wanted = 0
	v.mu.Unlock()
	v.destroyUnwanted()
}

// Want says that count VMs of a kind have just been restored, so that as many VMMs are kept for the next time.
func (v *VMMs) Want(kind machine.Kind, count int) {
	v.mu.Lock()
	if v.kind != kind {
		v.kind, v.wanted = kind, 0
	}
	v.wanted, v.lastUse = min(max(v.wanted, count, leastVMMs), v.warmth.SpareVMMs), time.Now()
	v.mu.Unlock()
	select {
	case v.wakeUp <- struct{}{}:
	default:
	}
}

// Take returns a prestarted VMM of a kind, or nil if there is none.
func (v *VMMs) Take(kind machine.Kind) machine.Prestarted {
	v.mu.Lock()
	defer v.mu.Unlock()
	for i, prestarted := range v.ready {
		if prestarted.Fits(kind) {
			v.ready = slices.Delete(v.ready, i, i+1)
			return prestarted
		}
	}
	return nil
}

// Count returns how many VMMs are prestarted.
func (v *VMMs) Count() int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.ready)
}

func (v *VMMs) run(ctx context.Context) {
	for ctx.Err() == nil {
		v.awaitQuiet(ctx)
		kind, wanted, ready := v.destroyUnwanted()
		if ready < wanted {
			v.prestart(ctx, kind)
			continue
		}
		var check <-chan time.Time
		if wanted > 0 {
			check = time.After(vmmCheckInterval)
		}
		select {
		case <-v.wakeUp:
		case <-check:
		case <-ctx.Done():
		}
	}
}

func (v *VMMs) awaitQuiet(ctx context.Context) {
	for deadline := time.Now().Add(prestartPatience); !v.traffic.IsQuiet() && time.Now().Before(deadline); {
		if !tasks.Sleep(ctx, quietPoll) {
			return
		}
	}
}

// destroyUnwanted destroys the VMMs that have died, are of another kind, or are too many. It returns what is wanted, and how many are left.
func (v *VMMs) destroyUnwanted() (kind machine.Kind, wanted, ready int) {
	var kept, unwanted []machine.Prestarted
	v.mu.Lock()
	if v.warmth.isIdle(v.lastUse) {
		v.wanted = 0
	}
	for _, prestarted := range v.ready {
		if prestarted.Fits(v.kind) && len(kept) < v.wanted {
			kept = append(kept, prestarted)
		} else {
			unwanted = append(unwanted, prestarted)
		}
	}
	v.ready, kind, wanted = kept, v.kind, v.wanted
	v.mu.Unlock()
	for _, prestarted := range unwanted {
		if err := prestarted.Destroy(); err != nil {
			v.log.Error("cannot remove a prestarted VMM", "error", err)
		}
	}
	return kind, wanted, len(kept)
}

func (v *VMMs) prestart(ctx context.Context, kind machine.Kind) {
	prestarted, err := v.host.Prestart(ctx, kind)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err == nil {
		v.ready = append(v.ready, prestarted)
	}
	// After a failure none is started until the next restore, which reports the same failure to a caller who can act on it.
	if (err != nil || !prestarted.Fits(kind)) && v.kind == kind {
		v.wanted = 0
	}
}
