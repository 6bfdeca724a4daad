package engine

import (
	"cmp"
	"context"
	"errors"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
)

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
		if spare, err = e.restore(ctx, lease.Snapshot, guest.Identity{}, berth, func(*snapshot.Snapshot, string) *vm.Prestarted { return nil }); err == nil {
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
