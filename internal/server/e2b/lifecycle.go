package e2b

// This file has the routes that pause, resume and fork a sandbox, and that set its timeout.
//
// To E2B, a sandbox has a timeout only while it runs. To mitos, a TTL also ends a paused sandbox. So a pause must remove the TTL,
// and a resume must set a new one, each in a step of its own. A lock keeps other changes from coming between the steps.
// repair.go deals with a crash between them.

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

// withLock runs change while no other change of this API runs on the sandbox. change gets the sandbox as it is once the lock is held.
func (a *API) withLock(ctx context.Context, id string, change func(api.Sandbox) error) error {
	unlock, err := a.sandboxLocks.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	s, err := a.find(ctx, id)
	if err == nil && needsRepair(s) {
		s, err = a.repair(ctx, id)
	}
	if err != nil {
		return err
	}
	return change(s)
}

// locked returns a route that runs handle under the lock of the sandbox in its path.
// The sandbox is looked up first, because the lock needs its id, and because other orgs must not be able to queue for the lock.
// The body is read first too, so that a slow caller never holds the lock.
func locked[Request any](a *API, handle func(server.Call, api.Sandbox, Request) error) func(server.Call) error {
	return a.withSandbox(func(c server.Call, s api.Sandbox) error {
		var request Request
		if err := decode(c, &request); err != nil {
			return err
		}
		return a.withLock(c.Context(), s.ID, func(s api.Sandbox) error { return handle(c, s, request) })
	})
}

type connectRequest struct {
	timeout
	Memory *bool `json:"memory"`
}

// connect resumes a paused sandbox, or extends the timeout of a running one.
func (a *API) connect(c server.Call, s api.Sandbox, request connectRequest) error {
	status, seconds := http.StatusOK, request.seconds(longTimeout)
	err := api.CheckSeconds("timeout", seconds)
	if err == nil && s.Phase != api.PhasePaused {
		s, err = a.extend(c.Context(), s, seconds)
	}
	// The old timeout may have paused the sandbox just before it was extended.
	if err == nil && s.Phase == api.PhasePaused {
		status = http.StatusCreated
		s, err = a.resume(c.Context(), s, seconds, isOff(request.Memory))
	}
	if err != nil {
		return err
	}
	return a.replyWithAccess(c, status, s)
}

// resumeOnly is the route that older SDKs call in place of connect.
func (a *API) resumeOnly(c server.Call, s api.Sandbox, request connectRequest) error {
	if s.Phase != api.PhasePaused {
		return api.NewError(api.CodeConflict, "cannot resume the sandbox", "it is already running", "Connect to it.")
	}
	return a.connect(c, s, request)
}

// resume sets the TTL after the sandbox runs. In the other order, a crash would leave a TTL that ends a paused sandbox.
func (a *API) resume(ctx context.Context, s api.Sandbox, seconds int64, reboot bool) (api.Sandbox, error) {
	deadline := time.Now().Add(time.Duration(seconds) * time.Second)
	err := a.withDeadlineNoted(ctx, s, deadline, func(detached context.Context) error {
		resumed, err := a.sandboxes.Resume(ctx, s.ID, api.ResumeRequest{DiscardMemory: reboot || s.Metadata[noteReboot] == yes})
		if err != nil {
			return err
		}
		// This comes before the TTL, which may pause the sandbox again.
		if err := a.planReboot(detached, resumed, rebootsAfterTimeout(resumed)); err != nil {
			return err
		}
		s, err = a.sandboxes.SetTTL(detached, s.ID, seconds)
		return err
	})
	return s, err
}

// autoResume resumes a paused sandbox that traffic has reached, if the sandbox was created to allow that.
func (a *API) autoResume(ctx context.Context, s api.Sandbox) error {
	seconds, _ := strconv.ParseInt(s.Metadata[noteAutoResume], 10, 32)
	if s.Phase != api.PhasePaused || seconds <= 0 || s.Metadata[noteReboot] == yes {
		return nil
	}
	_, err := a.resume(ctx, s, min(seconds, int64(api.MaxTTL.Seconds())), false)
	return err
}

func rebootsAfterTimeout(s api.Sandbox) bool { return s.Metadata[noteRebootAfterTimeout] == yes }

// planReboot records whether the sandbox's next resume is to discard its memory.
func (a *API) planReboot(ctx context.Context, s api.Sandbox, reboot bool) error {
	if reboot == (s.Metadata[noteReboot] == yes) {
		return nil
	}
	var value *string
	if reboot {
		value = new(yes)
	}
	_, err := a.setNote(ctx, s.ID, noteReboot, value)
	return err
}

// extend makes a sandbox run for at least this many seconds more. It never shortens a timeout.
func (a *API) extend(ctx context.Context, s api.Sandbox, seconds int64) (api.Sandbox, error) {
	if s.ExpiresAt.IsZero() || time.Until(s.ExpiresAt).Seconds() >= float64(seconds) {
		return s, nil
	}
	return a.sandboxes.SetTTL(ctx, s.ID, seconds)
}

type pauseRequest struct {
	Memory *bool `json:"memory"`
	// RequireHealthyGuest is accepted and not read, because every pause needs a healthy guest.
	RequireHealthyGuest bool `json:"requireHealthyGuest"`
}

// pause removes the TTL first. In the other order, the TTL could end a sandbox that is already paused.
func (a *API) pause(c server.Call, s api.Sandbox, request pauseRequest) error {
	if s.Phase == api.PhasePaused {
		return api.NewError(api.CodeConflict, "cannot pause the sandbox", "it is already paused", "Connect to it to resume it.")
	}
	return c.Done(a.withDeadlineNoted(c.Context(), s, s.ExpiresAt, func(detached context.Context) error {
		current, err := a.sandboxes.SetTTL(detached, s.ID, 0)
		if err != nil {
			return err
		}
		if err := a.planReboot(detached, current, isOff(request.Memory)); err != nil {
			return err
		}
		_, err = a.sandboxes.Pause(detached, s.ID)
		return err
	}))
}

func checkRunning(s api.Sandbox) error {
	if s.Phase != api.PhasePaused {
		return nil
	}
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no running sandbox %q", s.ID), "it is paused", "Connect to it to resume it.")
}

func (a *API) setTimeout(c server.Call, s api.Sandbox, request timeout) error {
	if err := checkRunning(s); err != nil {
		return err
	} else if request.Timeout == nil {
		return api.Invalid("timeout", "it is missing", "Give a number of seconds.")
	}
	_, err := a.sandboxes.SetTTL(c.Context(), s.ID, request.seconds(0))
	return c.Done(err)
}

type refreshRequest struct {
	Duration int64 `json:"duration"`
}

func (a *API) refresh(c server.Call, s api.Sandbox, request refreshRequest) error {
	if err := checkRunning(s); err != nil {
		return err
	}
	_, err := a.extend(c.Context(), s, max(request.Duration, shortTimeout))
	return c.Done(err)
}

// fork does not look the parent up, so that a repeated fork is answered even after the parent has ended.
func (a *API) fork(c server.Call) error {
	var request struct {
		timeout
		Count *int `json:"count"`
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	forked, err := a.sandboxes.Fork(c.Context(), c.PathValue("id"), api.ForkRequest{
		Replicas: request.Count, TTLSeconds: request.seconds(longTimeout), IdempotencyKey: c.Header.Get(api.IdempotencyHeader),
	})
	c.NoteCreated(forked.Sandboxes...)
	if api.HasCode(err, api.CodeSandboxLost) {
		return service.SandboxGone(c.PathValue("id"), api.AsError(err).Cause)
	} else if err != nil {
		return err
	}
	outcomes := make([]map[string]sandbox, len(forked.Sandboxes))
	for i, child := range forked.Sandboxes {
		// A child inherits its parent's notes, which may be those of a pause. Taking the lock repairs them.
		if needsRepair(child) {
			if err := a.withLock(c.Context(), child.ID, func(api.Sandbox) error { return nil }); err != nil {
				return err
			}
		}
		described, err := a.withAccess(c.Context(), child)
		if err != nil {
			return err
		}
		outcomes[i] = map[string]sandbox{"sandbox": described}
	}
	return c.Reply(http.StatusCreated, outcomes)
}
