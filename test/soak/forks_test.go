//go:build soak

package soak

// This file forks sandboxes, and checks that a fork makes exactly its children, however often it is repeated.

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"mitos.run/mitos/api"
)

// forkCall is a fork with its idempotency key, which can be sent again.
type forkCall struct {
	parent  string
	request api.ForkRequest
}

func (w *worker) fork(parent *sandbox) error {
	replicas := 1 + w.random.IntN(maxSandboxes-len(w.sandboxes))
	call := &forkCall{parent.id, api.ForkRequest{Replicas: &replicas, IdempotencyKey: w.uniqueName()}}
	var forked api.ForkResult
	failure := w.retry(parent, func(ctx context.Context) (err error) {
		select {
		case w.faults.forkBegins <- struct{}{}:
		default:
		}
		began := time.Now()
		forked, err = w.host.Sandbox(parent.id).Fork(ctx, call.request)
		if err == nil {
			w.faults.lastForkTook.Store(int64(time.Since(began)))
		}
		return err
	})
	if failure == nil && len(forked.Sandboxes) != replicas {
		return fmt.Errorf("a fork of %s returned %d children, not %d", parent.id, len(forked.Sandboxes), replicas)
	}
	for _, child := range forked.Sandboxes {
		w.add(child, parent.contents, parent.checkpoints).origin = call
	}
	// A fork that has failed must have left no child either.
	if err := w.checkChildren(parent.id); err != nil {
		return err
	}
	return failure
}

// checkChildren checks that the daemon lists exactly those children of a sandbox that the worker knows.
func (w *worker) checkChildren(parent string) error {
	var all []api.Sandbox
	if err := w.retry(nil, func(ctx context.Context) (err error) {
		all, err = w.host.List(ctx)
		return err
	}); err != nil {
		return err
	}
	var listed, known []string
	for _, s := range all {
		if s.Parent == parent {
			listed = append(listed, s.ID)
		}
	}
	for _, s := range w.sandboxes {
		if s.origin != nil && s.origin.parent == parent {
			known = append(known, s.id)
		}
	}
	slices.Sort(listed)
	slices.Sort(known)
	if !slices.Equal(listed, known) {
		return fmt.Errorf("%s has the children %v, but its forks returned %v", parent, listed, known)
	}
	return nil
}

// repeatForks sends each fork again that still has children, and checks that it returns those children with the same tokens.
func (w *worker) repeatForks() error {
	tokens := map[*forkCall]map[string]string{}
	for _, s := range w.sandboxes {
		if tokens[s.origin] == nil {
			tokens[s.origin] = map[string]string{}
		}
		tokens[s.origin][s.id] = s.token
	}
	delete(tokens, nil)
	if w.busyWith != nil && w.busyWith.terminating {
		delete(tokens, w.busyWith.origin) // the worker cannot know whether this child still exists
	}
	for call, expected := range tokens {
		forked, err := w.host.Sandbox(call.parent).Fork(w.t.Context(), call.request)
		if err != nil {
			return fmt.Errorf("repeating a fork of %s: %w", call.parent, err)
		}
		returned := map[string]string{}
		for _, child := range forked.Sandboxes {
			returned[child.ID] = child.Token
		}
		if len(forked.Sandboxes) != len(expected) || !maps.Equal(returned, expected) {
			return fmt.Errorf("a repeated fork of %s returned the children and tokens %v, not %v", call.parent, returned, expected)
		}
		w.counts.add("forks repeated", "after a restart", 1)
	}
	return nil
}
