//go:build soak

package soak

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"mitos.run/mitos/api"
)

// maxSandboxes is the most sandboxes that one worker has at a time.
const maxSandboxes = 3

// worker is one client. It does one thing at a time, to its own sandboxes and its own workspace, so it knows what they must hold.
type worker struct {
	*trial
	name   string
	random *rand.Rand
	serial int

	sandboxes []*sandbox
	revisions map[string]contents
	// busyWith is the sandbox that the current operation acts on. The daemon may be ahead of the model for that sandbox.
	busyWith *sandbox
}

// sandbox is what a worker knows of one of its sandboxes.
type sandbox struct {
	id, token            string
	hasWorkspace, paused bool
	// terminating says that a request to terminate the sandbox may have reached the daemon.
	terminating bool
	// origin is the fork that made the sandbox, or nil.
	origin      *forkCall
	contents    contents
	checkpoints map[string]contents
}

func newWorker(tr *trial, number int) *worker {
	return &worker{trial: tr, name: fmt.Sprint("worker", number), random: rand.New(rand.NewPCG(*seed, uint64(number))), revisions: map[string]contents{}}
}

// uniqueName returns a name that no worker has used before.
func (w *worker) uniqueName() string {
	w.serial++
	return fmt.Sprint(w.name, "-", w.serial)
}

// pick returns a random key of a map.
func pick[T any](random *rand.Rand, from map[string]T) string {
	return slices.Sorted(maps.Keys(from))[random.IntN(len(from))]
}

// work runs operations until enough have begun, and every kind of fault has been injected.
func (w *worker) work() {
	w.models.RLock()
	defer w.models.RUnlock()
	err := w.prepare()
	for err == nil && !w.t.Failed() && (w.begun.Add(1) <= *operations || !w.faults.allKindsInjected.Load()) {
		err = w.step()
		w.yield(0)
	}
	if err != nil {
		w.t.Errorf("%s, at operation %d: %v", w.name, w.begun.Load(), err)
	}
}

// yield sleeps, and meanwhile lets a restart of the daemon use this worker's model.
func (w *worker) yield(duration time.Duration) {
	w.models.RUnlock()
	time.Sleep(duration)
	w.models.RLock()
}

// step runs one random operation.
func (w *worker) step() error {
	var s *sandbox
	if len(w.sandboxes) > 0 {
		s = w.sandboxes[w.random.IntN(len(w.sandboxes))]
	}
	var choices []operation
	for _, o := range w.operations(s) {
		if o.possible {
			choices = append(choices, slices.Repeat([]operation{o}, o.weight)...)
		}
	}
	chosen := choices[w.random.IntN(len(choices))]
	w.counts.add("operations", chosen.name, 1)
	w.busyWith = s
	defer func() { w.busyWith = nil }()
	if err := w.recoverIfLost(s, chosen.run()); err != nil {
		return fmt.Errorf("%s: %w", chosen.name, err)
	}
	return nil
}

// retry repeats a request until it is acknowledged, and hangs up on some first tries. s is the sandbox that the request needs, or nil.
// It returns errLost if a fault has taken that sandbox's VM. A failure that no fault explains is an error.
func (w *worker) retry(s *sandbox, request func(context.Context) error) error {
	hangUp, hangUpAfter := w.random.IntN(8) == 0, upTo(w.random, scaled(time.Duration(20<<w.random.IntN(6))*time.Millisecond))
	for deadline := time.Now().Add(patience); ; hangUp = false {
		faultsBefore, limit := w.faults.all.mark(), time.Until(deadline)
		if hangUp {
			limit = hangUpAfter
		}
		ctx, cancel := context.WithTimeout(w.t.Context(), limit)
		err := request(ctx)
		cancel()
		switch {
		case err == nil:
			return nil
		case time.Now().After(deadline) || w.t.Failed():
			return fmt.Errorf("the request never succeeded: %w", err)
		case hangUp && errors.Is(err, context.DeadlineExceeded):
			w.counts.add("faults", "client hung up", 1)
			continue
		}
		w.counts.add("failures that were retried", string(api.AsError(err).Code), 1)
		if s != nil {
			if err := w.checkNotLost(s); err != nil {
				return err
			}
		}
		if !w.faults.all.activeSince(faultsBefore) {
			return fmt.Errorf("the request failed, and no fault explains that: %s", api.AsError(err).Explain())
		}
		w.yield(scaled(200 * time.Millisecond))
	}
}

// audit checks each of the worker's sandboxes and revisions.
func (w *worker) audit() (err error) {
	for _, s := range slices.Clone(w.sandboxes) {
		var failure error
		if s.paused {
			failure = w.resume(s)
		}
		if failure == nil {
			failure = w.verify(s)
		}
		err = errors.Join(err, w.recoverIfLost(s, failure))
	}
	for revision := range w.revisions {
		err = errors.Join(err, w.export(revision))
	}
	return err
}
