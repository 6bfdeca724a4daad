package pool

import (
	"cmp"
	"context"
	"slices"
	"time"

	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/span"
)

// startRefill starts the goroutine that makes one spare, and owns it until a create claims it. It needs the lock.
func (s *Set) startRefill(p *pool) {
	p.filling++
	definition, generation := p.Definition, p.generation
	s.tasks.Go(func(ctx context.Context) {
		made, err := s.makeSpare(ctx, p, definition)
		added := s.finishRefill(p, generation, made, err)
		if made == nil || added && s.awaitClaim(ctx, p, made) {
			return
		}
		id := machine.ID(made.machine)
		if err := made.machine.Destroy(service.SandboxGone(id, "it was a spare")); err != nil {
			s.options.Log.Error("cannot remove a spare", "error", err)
		}
	})
}

// makeSpare restores a spare, and exercises it unless the pool is under load. If the exercise fails, it returns the spare with the error.
func (s *Set) makeSpare(ctx context.Context, p *pool, definition Definition) (made *spare, err error) {
	ctx, end := s.options.Telemetry.Root(ctx, "spare")
	defer end(&err)
	span.Note(ctx, "template", cmp.Or(definition.Template, definition.Image))
	err = s.options.Templates.With(ctx, definition.PoolSpec, func(template machine.Template) error {
		// The slot is taken only now, so that a pool whose template is being rebuilt holds up no other pool.
		select {
		case s.refillSlots <- struct{}{}:
			defer func() { <-s.refillSlots }()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		restored, err := s.restore(ctx, template, definition.HuskNamespace)
		if err != nil {
			return err
		}
		s.mu.Lock()
		exercise := !p.isUnderLoad()
		s.mu.Unlock()
		made = &spare{machine: restored, snapshotTime: template.Snapshot.CreatedAt, exercised: exercise, trace: span.Of(ctx), claimed: make(chan bool, 1)}
		if !exercise {
			return nil
		}
		return span.Do(ctx, "exercise", func(ctx context.Context) error { return restored.Exercise(ctx, template.Defaults) })
	})
	return made, err
}

// restore admits a spare to the memory budget and starts its VM. Prestarted VMMs are left for callers who wait.
func (s *Set) restore(ctx context.Context, template machine.Template, huskNamespace string) (machine.Machine, error) {
	size := template.Snapshot.Shape.MemoryBytes()
	reservation, err := s.options.Ledger.ReserveSpare(size)
	if err != nil {
		return nil, err
	}
	defer reservation.Release()
	restored, err := s.options.Restorer.Restore(ctx, machine.Restore{From: template.Snapshot, HuskNamespace: huskNamespace})
	if err != nil {
		return nil, err
	}
	reservation.Promise(machine.ID(restored))
	s.options.Ledger.Track(machine.ID(restored), admission.Holding{Kind: admission.Spare, Size: size, Meter: restored})
	return restored, nil
}

// finishRefill adds a new spare to its pool, or records why there is none. It reports whether the pool took the spare.
func (s *Set) finishRefill(p *pool, generation int, made *spare, failure error) (added bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.tend(p)
	p.filling--
	full := len(p.spares) >= s.desired(p)
	switch {
	case p.generation != generation:
	case failure != nil:
		p.retryAt = time.Now().Add(min(time.Second<<min(p.failures, 6), longestBackoff))
		p.failures++
		if !full { // a full pool that could not replace an unexercised spare still serves
			p.failure = failure
		}
	default:
		p.failure, p.failures, added = nil, 0, true
		if i := slices.IndexFunc(p.spares, isUnexercised); full && i >= 0 {
			replaced := p.spares[i]
			s.drop(p, func(spare *spare) bool { return spare == replaced })
		}
		p.spares = append(p.spares, made)
	}
	if made != nil && !added {
		s.options.Ledger.Forget(machine.ID(made.machine))
	}
	return added
}

// awaitClaim waits until a spare leaves its pool, and reports whether a create has claimed it.
// It takes the spare out of the pool itself if the spare's VM ends, or the Set is closed.
func (s *Set) awaitClaim(ctx context.Context, p *pool, waiting *spare) (claimed bool) {
	select {
	case claimed = <-waiting.claimed:
		return claimed
	case <-waiting.machine.Exited():
	case <-ctx.Done():
	}
	s.mu.Lock()
	s.drop(p, func(spare *spare) bool { return spare == waiting })
	s.tend(p)
	s.mu.Unlock()
	return <-waiting.claimed
}
