package engine

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/snapshot"
	"mitos.run/mitos/internal/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
)

const (
	// afterglow is how long refilling still waits after a create or a fork, for the first command that follows it.
	afterglow = 150 * time.Millisecond
	// starvation is the longest that it waits, so that a node that is never quiet still refills.
	starvation = 5 * time.Second

	tendInterval = time.Second
	maxBackoff   = time.Minute
)

// keeper is the state of the one goroutine that keeps pools and blanks filled.
type keeper struct {
	life    context.Context
	cancel  context.CancelFunc
	stopped chan struct{}
	woken   chan struct{}

	discarding sync.WaitGroup
	report     func(error)

	busy      atomic.Int64
	busyUntil atomic.Int64
}

func (k *keeper) init(report func(error)) {
	k.life, k.cancel = context.WithCancel(context.Background())
	k.stopped, k.woken, k.report = make(chan struct{}), make(chan struct{}, 1), report
}

func (k *keeper) stop() {
	k.cancel()
	<-k.stopped
}

func (k *keeper) wake() {
	select {
	case k.woken <- struct{}{}:
	default:
	}
}

// giveWay holds refilling back for work that a caller waits for, until done.
func (k *keeper) giveWay() (done func()) {
	k.busy.Add(1)
	return func() {
		k.busyUntil.Store(time.Now().Add(afterglow).UnixNano())
		k.busy.Add(-1)
		k.wake()
	}
}

func (k *keeper) awaitQuiet() {
	for deadline := time.Now().Add(starvation); k.life.Err() == nil && time.Now().Before(deadline); time.Sleep(afterglow / 4) {
		if k.busy.Load() == 0 && time.Now().UnixNano() > k.busyUntil.Load() {
			return
		}
	}
}

func (k *keeper) discard(destroy func() error) {
	k.discarding.Go(func() {
		if err := destroy(); err != nil {
			k.report(err)
		}
	})
}

func (e *Engine) keep() {
	k := &e.keeper
	defer close(k.stopped)
	tick := time.NewTicker(tendInterval)
	defer tick.Stop()
	for wasEmpty := true; ; {
		k.awaitQuiet()
		if k.life.Err() != nil {
			return
		}
		job, empty := e.tend()
		if job != nil {
			job(k.life)
			continue
		}
		if empty && !wasEmpty {
			debug.FreeOSMemory()
		}
		select {
		case <-k.woken:
		case <-tick.C:
		case <-k.life.Done():
		}
		wasEmpty = empty
	}
}

// tend drops what is dead or not needed. It returns the most urgent job, if any, and whether the node holds no VM.
func (e *Engine) tend() (job func(context.Context), empty bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	var neediest *pool
	for _, p := range e.pools {
		if e.tendPool(p) && (neediest == nil || len(p.spares) < len(neediest.spares)) {
			neediest = p
		}
	}
	if job = e.tendBlanks(); neediest != nil {
		spec, berth, generation := neediest.PoolSpec, neediest.berth, neediest.generation
		job = func(ctx context.Context) { e.addSpare(ctx, neediest, spec, berth, generation) }
	}
	return job, len(e.running())+len(e.spares())+len(e.blanks.ready) == 0
}

// tendPool reports whether the pool should get another spare now. It needs the lock.
func (e *Engine) tendPool(p *pool) bool {
	e.dropSpares(p, (*sandbox).lost)
	state := e.describePool(p)
	if state.InUse > 0 {
		p.lastUse = time.Now()
	}
	_, cooldown := p.scaling()
	switch {
	case state.Ready <= state.Desired:
		p.surplusSince = time.Time{}
	case p.surplusSince.IsZero() && cooldown > 0 && !e.idleSince(p.lastUse):
		p.surplusSince = time.Now()
	case time.Since(p.surplusSince) >= cooldown || e.idleSince(p.lastUse):
		e.shrink(p, state.Desired)
	}
	return state.Ready < state.Desired && time.Now().After(p.retryAt)
}

func (e *Engine) addSpare(ctx context.Context, p *pool, spec api.PoolSpec, berth string, generation int) {
	var spare *sandbox
	room, err := e.reserve(ctx, 0, "")
	if err != nil {
		return
	}
	ctx, end := e.Telemetry.Root(ctx, "spare")
	defer end(&err)
	span.Note(ctx, "template", cmp.Or(spec.Template, spec.Image))
	err = e.withSnapshot(ctx, spec, func(lease *template.Lease) (err error) {
		if err = room.commitMemory(lease.Shape); err != nil {
			return err
		}
		// Blanks are left for callers who wait.
		if spare, err = e.restore(ctx, lease.Snapshot, guest.Identity{}, berth, func(*snapshot.Snapshot, string) *vm.Blank { return nil }); err == nil {
			spare.warmedBy = span.Of(ctx)
			err = span.Do(ctx, "exercise", func(ctx context.Context) error { return exercise(ctx, spare, lease.Defaults) })
		}
		return err
	})
	room.settle(func() {
		if spare != nil {
			p.spares = append(p.spares, spare)
			e.dropSpares(p, func(s *sandbox) bool { return s == spare && (err != nil || p.generation != generation) })
		}
		if p.failure, p.failures = err, p.failures+1; err == nil {
			p.failures = 0
		} else {
			p.retryAt = time.Now().Add(min(time.Second<<min(p.failures-1, 6), maxBackoff))
		}
	})
}

// exercise runs what a first command, cell and fork would, so that its pages are mapped and, under emulation, translated.
func exercise(ctx context.Context, s *sandbox, defaults template.Defaults) error {
	if err := defaults.WarmInterpreter(ctx, s.interpreters); err != nil {
		return err
	}
	for _, argv := range [][]string{{template.Shell, "-c", "echo"}, {"/bin/true"}, {"/bin/true"}} {
		if _, err := s.vm.Run(ctx, defaults.Command(time.Minute, argv...), func(api.Event) error { return nil }); err != nil && !api.HasCode(err, api.CodeLaunchFailed) {
			return err
		}
	}
	_, err := s.vm.WhileFrozen(ctx, false, func() error { return nil })
	return errors.Join(err, ctx.Err())
}

// dropWarmth ends every spare and blank, and waits for that.
func (e *Engine) dropWarmth() {
	e.mu.Lock()
	for _, p := range e.pools {
		e.emptyPool(p)
	}
	e.blanks.wanted = 0
	e.tendBlanks()
	e.mu.Unlock()
	e.keeper.discarding.Wait()
}
