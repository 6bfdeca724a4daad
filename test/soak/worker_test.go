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

const maxBoxes = 3

// errLost is the end of an operation whose sandbox went with a VMM that was killed.
var errLost = errors.New("lost")

// worker is one client. It does one thing at a time, to sandboxes and a workspace of its own, and so knows what they must hold.
type worker struct {
	*trial
	name   string
	random *rand.Rand
	serial int

	boxes     []*box
	revisions map[string]contents
}

// box is a sandbox, and what it must hold.
type box struct {
	id, token     string
	bound, paused bool
	contents      contents
	checkpoints   map[string]contents
}

func newWorker(tr *trial, number int) *worker {
	return &worker{trial: tr, name: fmt.Sprint("worker", number), random: rand.New(rand.NewPCG(*seed, uint64(number))), revisions: map[string]contents{}}
}

// unique returns a name that nothing else has.
func (w *worker) unique() string {
	w.serial++
	return fmt.Sprint(w.name, "-", w.serial)
}

func pick[T any](random *rand.Rand, from map[string]T) string {
	return slices.Sorted(maps.Keys(from))[random.IntN(len(from))]
}

func (w *worker) work() {
	err := w.prepare()
	for err == nil && !w.t.Failed() && w.done.Add(1) <= *operations {
		err = w.step()
	}
	if err != nil {
		w.t.Errorf("%s, at operation %d: %v", w.name, w.done.Load(), err)
	}
}

func (w *worker) step() error {
	var b *box
	if len(w.boxes) > 0 {
		b = w.boxes[w.random.IntN(len(w.boxes))]
	}
	var choices []operation
	for _, o := range w.operations(b) {
		if o.possible {
			choices = append(choices, slices.Repeat([]operation{o}, o.weight)...)
		}
	}
	chosen := choices[w.random.IntN(len(choices))]
	w.counts.add("operations", chosen.name, 1)
	if err := w.unlessLost(b, chosen.run()); err != nil {
		return fmt.Errorf("%s: %w", chosen.name, err)
	}
	return nil
}

// unlessLost lets go of a sandbox whose VMM was killed. One that has a checkpoint comes back from that, if the daemon still knows it.
func (w *worker) unlessLost(b *box, err error) error {
	if !errors.Is(err, errLost) {
		return err
	}
	w.counts.add("sandboxes lost", "to a killed VMM", 1)
	if len(b.checkpoints) > 0 {
		if err := w.rollback(b); !errors.Is(err, errLost) {
			w.counts.add("sandboxes brought back", "by rollback", 1)
			return err
		}
	}
	return w.discard(b)
}

// insist repeats a request until it is acknowledged. It hangs up on some first tries. A failure with no fault to explain it is an error.
func (w *worker) insist(b *box, request func(context.Context) error) error {
	drop, after := w.random.IntN(8) == 0, upTo(w.random, time.Duration(20<<w.random.IntN(6))*time.Millisecond)
	for deadline := time.Now().Add(patience); ; drop = false {
		edges, limit := w.faults.edges.Load(), time.Until(deadline)
		if drop {
			limit = after
		}
		ctx, cancel := context.WithTimeout(w.t.Context(), limit)
		err := request(ctx)
		cancel()
		switch {
		case err == nil:
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("it never succeeded: %w", err)
		case drop && errors.Is(err, context.DeadlineExceeded):
			w.counts.add("faults", "client dropped", 1)
			continue
		}
		w.counts.add("failures that were retried", string(api.AsError(err).Code), 1)
		if b != nil && w.wasKilled(b) {
			return errLost
		} else if !since(&w.faults.edges, edges) {
			return fmt.Errorf("it failed with no fault to explain that: %s", api.AsError(err).Explain())
		}
		time.Sleep(200 * time.Millisecond)
	}
}

// wasKilled reports whether a sandbox is lost or gone, and has an excuse for that.
func (w *worker) wasKilled(b *box) bool {
	_, victim := w.faults.victims.Load(b.id)
	described, err := w.host.Sandbox(b.id).Get(w.t.Context())
	return victim && (described.Phase == api.PhaseLost || api.HasCode(err, api.CodeNotFound))
}

// revive is insist for a request that gives a sandbox another VMM, which may be killed before it is known to be that sandbox's.
func (w *worker) revive(b *box, request func(context.Context) error) error {
	return w.insist(b, func(ctx context.Context) error {
		kills := w.faults.kills.Load()
		defer func() {
			if since(&w.faults.kills, kills) {
				w.faults.victims.Store(b.id, true)
			}
		}()
		return request(ctx)
	})
}

// audit checks each of its sandboxes and revisions.
func (w *worker) audit() (err error) {
	for _, b := range slices.Clone(w.boxes) {
		var failure error
		if b.paused {
			failure = w.resume(b)
		}
		if failure == nil {
			failure = w.verify(b)
		}
		err = errors.Join(err, w.unlessLost(b, failure))
	}
	for revision := range w.revisions {
		err = errors.Join(err, w.export(revision))
	}
	return err
}
