//go:build soak

package soak

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"mitos.run/mitos/api"
)

const pool = "warm"

type operation struct {
	name     string
	weight   int
	possible bool
	run      func() error
}

// operations lists what can be done next. b is nil for a worker that has no sandbox.
func (w *worker) operations(b *box) []operation {
	on := func(run func(*box) error) func() error { return func() error { return run(b) } }
	room, exists := len(w.boxes) < maxBoxes, b != nil
	runs, saved := exists && !b.paused, exists && len(b.checkpoints) > 0
	return []operation{
		{"create", 2, room, func() error { return w.create(api.CreateRequest{Image: "shell"}, nil) }},
		{"claim", 3, room, func() error { return w.create(api.CreateRequest{Pool: pool}, nil) }},
		{"create in a workspace", 8, room, w.createBound},
		{"create from a checkpoint", 4, room && saved, on(w.createFromCheckpoint)},
		{"fork", 20, room && exists, on(w.fork)},
		{"write", 18, runs, on(w.write)},
		{"write by exec", 10, runs, on(w.writeByExec)},
		{"remove", 3, runs && len(b.contents) > 0, on(w.remove)},
		{"verify", 12, runs, on(w.verify)},
		{"use another's token", 1, len(w.boxes) > 1, on(w.intrude)},
		{"commit", 14, runs && b.bound, on(w.commit)},
		{"export", 3, len(w.revisions) > 0, func() error { return w.export(pick(w.random, w.revisions)) }},
		{"checkpoint", 4, exists && len(b.checkpoints) < 2, on(w.checkpoint)},
		{"rollback", 5, saved, on(w.rollback)},
		{"pause", 3, runs, on(w.pause)},
		{"resume", 20, exists && b.paused, on(w.resume)},
		{"terminate", 7, exists, on(w.terminate)},
		{"gc", 1, true, w.collect},
	}
}

func unless(code api.Code, err error) error {
	if api.HasCode(err, code) {
		return nil
	}
	return err
}

func second[T any](_ T, err error) error { return err }

func (w *worker) prepare() error {
	return w.insist(nil, func(ctx context.Context) error {
		if err := unless(api.CodeConflict, second(w.host.CreateWorkspace(ctx, w.name))); err != nil {
			return err
		}
		return unless(api.CodeConflict, second(w.host.CreatePool(ctx, api.PoolRequest{Name: pool, PoolSpec: api.PoolSpec{Image: "shell"}})))
	})
}

func (w *worker) create(request api.CreateRequest, holds contents) error {
	var made api.Sandbox
	request.IdempotencyKey = w.unique()
	if err := w.insist(nil, func(ctx context.Context) (err error) {
		made, err = w.host.Create(ctx, request)
		return err
	}); err != nil {
		return err
	}
	if request.Workspace != "" {
		var known bool
		if holds, known = w.revisions[made.Revision]; !known && made.Revision != "" {
			return fmt.Errorf("%s began with the revision %s, which is of no commit", made.ID, made.Revision)
		}
	}
	b := w.add(made, holds, nil)
	return w.unlessLost(b, w.verify(b))
}

func (w *worker) add(made api.Sandbox, holds contents, checkpoints map[string]contents) *box {
	b := &box{id: made.ID, token: made.Token, bound: made.Workspace != "", contents: contents{}, checkpoints: map[string]contents{}}
	maps.Copy(b.contents, holds)
	maps.Copy(b.checkpoints, checkpoints)
	w.boxes = append(w.boxes, b)
	return b
}

func (w *worker) createBound() error {
	return w.create(api.CreateRequest{Pool: pool, Workspace: w.name}, nil)
}

func (w *worker) createFromCheckpoint(b *box) error {
	id := pick(w.random, b.checkpoints)
	return w.create(api.CreateRequest{Snapshot: id}, b.checkpoints[id])
}

func (w *worker) fork(parent *box) error {
	var forked api.ForkResult
	request := api.ForkRequest{Replicas: new(1 + w.random.IntN(maxBoxes-len(w.boxes))), IdempotencyKey: w.unique()}
	err := w.insist(parent, func(ctx context.Context) (err error) {
		forked, err = w.host.Sandbox(parent.id).Fork(ctx, request)
		return err
	})
	for _, child := range forked.Sandboxes {
		w.add(child, parent.contents, parent.checkpoints)
	}
	return err
}

func (w *worker) checkpoint(b *box) error {
	return w.insist(b, func(ctx context.Context) error {
		made, err := w.host.Sandbox(b.id).Checkpoint(ctx, api.CheckpointRequest{Ephemeral: true})
		if err == nil {
			b.checkpoints[made.ID] = maps.Clone(b.contents)
		}
		return err
	})
}

func (w *worker) rollback(b *box) error {
	request := api.RollbackRequest{Checkpoint: pick(w.random, b.checkpoints)}
	err := w.revive(b, func(ctx context.Context) error { return second(w.host.Sandbox(b.id).Rollback(ctx, request)) })
	b.contents, b.paused = maps.Clone(b.checkpoints[request.Checkpoint]), false
	return err
}

func (w *worker) pause(b *box) error {
	b.paused = true
	return w.insist(b, func(ctx context.Context) error { return second(w.host.Sandbox(b.id).Pause(ctx)) })
}

func (w *worker) resume(b *box) error {
	b.paused = false
	return w.revive(b, func(ctx context.Context) error { return second(w.host.Sandbox(b.id).Resume(ctx, api.ResumeRequest{})) })
}

// terminate first checks what the sandbox holds. One that has a workspace then commits.
func (w *worker) terminate(b *box) error {
	if !b.paused {
		if err := w.verify(b); err != nil {
			return err
		}
	}
	if !b.bound {
		return w.discard(b)
	}
	tried := false
	if err := w.committing(b, func(ctx context.Context) (api.Commit, error) {
		done, err := w.host.Sandbox(b.id).Finish(ctx, api.TerminateRequest{})
		if tried {
			err = unless(api.CodeNotFound, err)
		}
		tried = true
		return done, err
	}); err != nil {
		return err
	}
	w.forget(b)
	return nil
}

func (w *worker) discard(b *box) error {
	w.forget(b)
	return w.insist(nil, func(ctx context.Context) error {
		return unless(api.CodeNotFound, second(w.host.Sandbox(b.id).Finish(ctx, api.TerminateRequest{Force: true})))
	})
}

func (w *worker) forget(b *box) {
	w.boxes = slices.DeleteFunc(w.boxes, func(other *box) bool { return other == b })
}

func (w *worker) collect() error {
	return w.insist(nil, func(ctx context.Context) error { return second(w.host.Collect(ctx, api.CollectRequest{})) })
}
