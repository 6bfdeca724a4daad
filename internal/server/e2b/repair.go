package e2b

// A pause or a resume takes several steps, and between two of them the sandbox runs without a TTL. This file makes that safe.
// The deadline is first noted in the sandbox's metadata. Whoever later finds that note knows that the steps were cut short.

import (
	"context"
	"errors"
	"math"
	"strconv"
	"time"

	"mitos.run/mitos/api"
)

// repairInterval is how often all sandboxes are checked. In a cluster, a node can crash while this API goes on.
const repairInterval = time.Minute

// withDeadlineNoted runs the steps of a pause or a resume. If they stop halfway and the sandbox is left running, it expires at
// the deadline. A zero deadline means never. The steps get a context that does not end when the caller hangs up.
func (a *API) withDeadlineNoted(ctx context.Context, s api.Sandbox, deadline time.Time, steps func(detached context.Context) error) error {
	detached := context.WithoutCancel(ctx)
	if !deadline.IsZero() {
		// A sandbox whose metadata is full must still pause and resume. It is then protected from failures, but not from crashes.
		_, err := a.setNote(detached, s.ID, noteDeadline, new(strconv.FormatInt(deadline.Unix(), 10)))
		if err != nil && !api.HasCode(err, api.CodeInvalidInput) {
			return err
		}
	}
	if err := steps(detached); err != nil {
		current, unrepaired := a.settled(detached, s.ID)
		if unrepaired == nil {
			_, unrepaired = a.restore(detached, current, deadline)
		}
		return errors.Join(err, unrepaired)
	}
	if !deadline.IsZero() {
		_, _ = a.setNote(detached, s.ID, noteDeadline, nil) // the steps have succeeded, and a repair removes a note that stays
	}
	return nil
}

// needsRepair reports whether a sandbox is between the steps of a pause or a resume. The answer is certain only under its lock.
func needsRepair(s api.Sandbox) bool {
	return s.Metadata[noteDeadline] != "" || s.Phase == api.PhaseReady && (s.Metadata[noteReboot] == yes) != rebootsAfterTimeout(s)
}

// repair cleans up after a pause or a resume that was cut short. The caller must hold the sandbox's lock.
func (a *API) repair(ctx context.Context, id string) (api.Sandbox, error) {
	s, err := a.settled(ctx, id)
	if err != nil {
		return s, err
	}
	var deadline time.Time
	if seconds, err := strconv.ParseInt(s.Metadata[noteDeadline], 10, 64); err == nil {
		deadline = time.Unix(seconds, 0)
	}
	return a.restore(ctx, s, deadline)
}

// settled returns a sandbox once no change of it is under way. A node may still be in a pause or a resume whose caller has gone.
// Get would not wait for that change, but an empty change of the metadata does.
func (a *API) settled(ctx context.Context, id string) (api.Sandbox, error) {
	return a.sandboxes.SetMetadata(ctx, id, api.MetadataRequest{})
}

// restore gives a running sandbox its deadline and its plan for a reboot again. A paused sandbox needs neither.
// The note is removed last, so restore may itself be cut short.
func (a *API) restore(ctx context.Context, s api.Sandbox, deadline time.Time) (api.Sandbox, error) {
	if s.Phase == api.PhaseReady {
		if err := a.planReboot(ctx, s, rebootsAfterTimeout(s)); err != nil {
			return s, err
		}
		if s.ExpiresAt.IsZero() && !deadline.IsZero() {
			seconds := min(max(1, math.Ceil(time.Until(deadline).Seconds())), api.MaxTTL.Seconds())
			if _, err := a.sandboxes.SetTTL(ctx, s.ID, int64(seconds)); err != nil {
				return s, err
			}
		}
	}
	return a.setNote(ctx, s.ID, noteDeadline, nil)
}

// keepRepairing repairs all sandboxes when the API starts, and then at intervals, until the API is closed.
func (a *API) keepRepairing() {
	for {
		if err := a.repairAll(a.life); err != nil && a.life.Err() == nil {
			a.gate.Log().Warn("cannot restore the timeouts of E2B sandboxes whose pause or resume was cut short; trying again later", "error", err)
		}
		select {
		case <-time.After(repairInterval):
		case <-a.life.Done():
			return
		}
	}
}

func (a *API) repairAll(ctx context.Context) error {
	all, err := a.sandboxes.List(ctx)
	for _, s := range all {
		if !needsRepair(s) {
			continue
		}
		var failure error
		if s.Phase == api.PhaseLost {
			// Its old deadline must not end a sandbox that someone recovers later. A lost sandbox may refuse the change.
			_, _ = a.setNote(ctx, s.ID, noteDeadline, nil)
		} else {
			// Taking the lock repairs the sandbox.
			failure = a.withLock(ctx, s.ID, func(api.Sandbox) error { return nil })
		}
		if !api.HasCode(failure, api.CodeNotFound) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
