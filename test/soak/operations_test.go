//go:build soak

package soak

// This file lists the operations that workers choose from, and has those that make, pause and end sandboxes.

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"mitos.run/mitos/api"
)

const pool = "warm"

type operation struct {
	name string
	// weight is how likely the operation is, relative to the others that are possible.
	weight   int
	possible bool
	run      func() error
}

// operations lists what can be done next. s is nil for a worker that has no sandbox.
func (w *worker) operations(s *sandbox) []operation {
	on := func(run func(*sandbox) error) func() error { return func() error { return run(s) } }
	room, exists := len(w.sandboxes) < maxSandboxes, s != nil
	runs, hasCheckpoint := exists && !s.paused, exists && len(s.checkpoints) > 0
	return []operation{
		{"create", 2, room, func() error { return w.create(api.CreateRequest{Image: "shell"}, nil) }},
		{"claim", 3, room, func() error { return w.create(api.CreateRequest{Pool: pool}, nil) }},
		{"create in a workspace", 8, room, w.createInWorkspace},
		{"create from a checkpoint", 4, room && hasCheckpoint, on(w.createFromCheckpoint)},
		{"fork", 20, room && exists, on(w.fork)},
		{"write", 18, runs, on(w.write)},
		{"write by exec", 10, runs, on(w.writeByExec)},
		{"remove", 3, runs && len(s.contents.existing()) > 0, on(w.remove)},
		{"verify", 12, runs, on(w.verify)},
		{"use another's token", 1, len(w.sandboxes) > 1, on(w.tryOthersToken)},
		{"commit", 14, runs && s.hasWorkspace, on(w.commit)},
		{"export", 3, len(w.revisions) > 0, func() error { return w.export(pick(w.random, w.revisions)) }},
		{"checkpoint", 4, exists && len(s.checkpoints) < 2, on(w.checkpoint)},
		{"rollback", 5, hasCheckpoint, on(w.rollback)},
		{"pause", 3, runs, on(w.pause)},
		{"resume", 20, exists && s.paused, on(w.resume)},
		{"terminate", 7, exists, on(w.terminate)},
		{"gc", 1, true, w.collect},
	}
}

// ignore returns nil in place of an error that has this code.
func ignore(code api.Code, err error) error {
	if api.HasCode(err, code) {
		return nil
	}
	return err
}

func errorOf[T any](_ T, err error) error { return err }

// prepare makes the worker's workspace, and the pool that all workers share.
func (w *worker) prepare() error {
	return w.retry(nil, func(ctx context.Context) error {
		if err := ignore(api.CodeConflict, errorOf(w.host.CreateWorkspace(ctx, w.name))); err != nil {
			return err
		}
		return ignore(api.CodeConflict, errorOf(w.host.CreatePool(ctx, api.PoolRequest{Name: pool, PoolSpec: api.PoolSpec{Image: "shell"}})))
	})
}

// create makes a sandbox that must begin with these files. A sandbox in a workspace must begin with its revision's files instead.
func (w *worker) create(request api.CreateRequest, holds contents) error {
	var made api.Sandbox
	request.IdempotencyKey = w.uniqueName()
	if err := w.retry(nil, func(ctx context.Context) (err error) {
		made, err = w.host.Create(ctx, request)
		return err
	}); err != nil {
		return err
	}
	if request.Workspace != "" {
		var known bool
		holds, known = w.revisions[made.Revision]
		if !known && made.Revision != "" {
			return fmt.Errorf("%s began with the revision %s, which no commit made", made.ID, made.Revision)
		}
	}
	s := w.add(made, holds, nil)
	return w.recoverIfLost(s, w.verify(s))
}

// add puts a new sandbox into the worker's model.
func (w *worker) add(made api.Sandbox, holds contents, checkpoints map[string]contents) *sandbox {
	s := &sandbox{id: made.ID, token: made.Token, hasWorkspace: made.Workspace != "", contents: contents{}, checkpoints: map[string]contents{}}
	maps.Copy(s.contents, holds)
	maps.Copy(s.checkpoints, checkpoints)
	w.sandboxes = append(w.sandboxes, s)
	return s
}

func (w *worker) createInWorkspace() error {
	return w.create(api.CreateRequest{Pool: pool, Workspace: w.name}, nil)
}

func (w *worker) createFromCheckpoint(s *sandbox) error {
	id := pick(w.random, s.checkpoints)
	return w.create(api.CreateRequest{Snapshot: id}, s.checkpoints[id])
}

func (w *worker) checkpoint(s *sandbox) error {
	return w.retry(s, func(ctx context.Context) error {
		made, err := w.host.Sandbox(s.id).Checkpoint(ctx, api.CheckpointRequest{Ephemeral: true})
		if err == nil {
			s.checkpoints[made.ID] = maps.Clone(s.contents)
		}
		return err
	})
}

func (w *worker) rollback(s *sandbox) error {
	request := api.RollbackRequest{Checkpoint: pick(w.random, s.checkpoints)}
	for {
		err := w.retry(s, func(ctx context.Context) error {
			return w.startingVM(s, func() error { return errorOf(w.host.Sandbox(s.id).Rollback(ctx, request)) })
		})
		// A sandbox that is lost during a rollback may have the old disks or the checkpoint's. Only finishing the rollback settles that.
		if !errors.Is(err, errLost) {
			s.contents, s.paused = maps.Clone(s.checkpoints[request.Checkpoint]), false
			return err
		}
		w.faults.victims.Delete(s.id)
	}
}

func (w *worker) pause(s *sandbox) error {
	s.paused = true
	return w.retry(s, func(ctx context.Context) error { return errorOf(w.host.Sandbox(s.id).Pause(ctx)) })
}

func (w *worker) resume(s *sandbox) error {
	s.paused = false
	return w.retry(s, func(ctx context.Context) error {
		return w.startingVM(s, func() error { return errorOf(w.host.Sandbox(s.id).Resume(ctx, api.ResumeRequest{})) })
	})
}

// terminate checks the files of a sandbox that runs, and then terminates it.
func (w *worker) terminate(s *sandbox) error {
	if !s.paused {
		if err := w.verify(s); err != nil {
			return err
		}
	}
	return errorOf(w.finish(s))
}

// finish terminates a sandbox. If the sandbox has a workspace, finish returns the revisions that must hold its files.
func (w *worker) finish(s *sandbox) (revisions []string, err error) {
	request := func(ctx context.Context) (*api.Commit, error) {
		var done api.Commit
		err := w.startingVM(s, func() (err error) {
			done, err = w.host.Sandbox(s.id).Finish(ctx, api.TerminateRequest{})
			return err
		})
		if w.faults.isVictim(s.id) {
			s.contents.loseMemory() // the last commit may have been made from the disks
		}
		if !api.HasCode(err, api.CodeNotFound) {
			s.terminating = true
		} else if s.terminating {
			return nil, nil // an earlier try has succeeded
		}
		return &done, err
	}
	if s.hasWorkspace {
		revisions, err = w.commitBy(s, request)
	} else {
		err = w.retry(s, func(ctx context.Context) error { return errorOf(request(ctx)) })
	}
	if err == nil {
		w.sandboxes = slices.DeleteFunc(w.sandboxes, func(other *sandbox) bool { return other == s })
	}
	return revisions, err
}

func (w *worker) collect() error {
	return w.retry(nil, func(ctx context.Context) error { return errorOf(w.host.Collect(ctx, api.CollectRequest{})) })
}
