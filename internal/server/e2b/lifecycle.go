package e2b

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

// inTurn runs change on a sandbox as it then is, while no other runs on it. To E2B, a sandbox has a timeout only while it runs,
// so a pause and a resume each take two steps. A timeout that was set between those would end a paused sandbox.
func (a *API) inTurn(ctx context.Context, id string, change func(api.Sandbox) error) error {
	unlock, err := a.changes.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	s, err := a.find(ctx, id)
	if err != nil {
		return err
	}
	return change(s)
}

// alone is on for a handler that needs the sandbox's turn. The first look-up turns a name into the id that turns go by,
// and keeps other orgs out of the queue. The second sees what the turn before has done.
func (a *API) alone(handle func(server.Call, api.Sandbox) error) func(server.Call) error {
	return a.on(func(c server.Call, s api.Sandbox) error {
		return a.inTurn(c.Context(), s.ID, func(s api.Sandbox) error { return handle(c, s) })
	})
}

type connectRequest struct {
	timeout
	Memory *bool `json:"memory"`
}

func (a *API) connect(c server.Call, s api.Sandbox) (err error) {
	var request connectRequest
	if err := decode(c, &request); err != nil {
		return err
	}
	status, seconds := http.StatusOK, request.seconds(longTimeout)
	if err = api.CheckSeconds("timeout", seconds); err == nil && s.Phase != api.PhasePaused {
		s, err = a.extend(c.Context(), s, seconds)
	}
	// Its timeout may have paused it just now.
	if err == nil && s.Phase == api.PhasePaused {
		status = http.StatusCreated
		s, err = a.resume(c.Context(), s, seconds, isOff(request.Memory))
	}
	if err != nil {
		return err
	}
	return a.replyWithAccess(c, status, s)
}

// resumeOnly is the route of older SDKs.
func (a *API) resumeOnly(c server.Call, s api.Sandbox) error {
	if s.Phase != api.PhasePaused {
		return api.NewError(api.CodeConflict, "cannot resume the sandbox", "it is already running", "Connect to it.")
	}
	return a.connect(c, s)
}

func (a *API) resume(ctx context.Context, s api.Sandbox, seconds int64, reboot bool) (api.Sandbox, error) {
	s, err := a.Service.Resume(ctx, s.ID, api.ResumeRequest{DiscardMemory: reboot || s.Metadata[noteReboot] == yes})
	if err != nil {
		return s, err
	}
	// A caller that hangs up must not leave it running for ever.
	ctx = context.WithoutCancel(ctx)
	if _, err := a.Service.SetTTL(ctx, s.ID, seconds); err != nil {
		return s, err
	}
	return s, a.planReboot(ctx, s, s.Metadata[noteRebootAfterTimeout] == yes)
}

// wake resumes a sandbox for traffic, if that may.
func (a *API) wake(ctx context.Context, s api.Sandbox) (err error) {
	if seconds, _ := strconv.ParseInt(s.Metadata[noteAutoResume], 10, 32); s.Phase == api.PhasePaused && seconds > 0 && s.Metadata[noteReboot] != yes {
		_, err = a.resume(ctx, s, min(seconds, int64(api.MaxTTL.Seconds())), false)
	}
	return err
}

func (a *API) planReboot(ctx context.Context, s api.Sandbox, reboot bool) error {
	if reboot == (s.Metadata[noteReboot] == yes) {
		return nil
	}
	change := map[string]*string{noteReboot: nil}
	if reboot {
		change[noteReboot] = new(yes)
	}
	_, err := a.Service.SetMetadata(ctx, s.ID, api.MetadataRequest{Metadata: change})
	return err
}

// extend never shortens a timeout.
func (a *API) extend(ctx context.Context, s api.Sandbox, seconds int64) (api.Sandbox, error) {
	if s.ExpiresAt.IsZero() || time.Until(s.ExpiresAt).Seconds() >= float64(seconds) {
		return s, nil
	}
	return a.Service.SetTTL(ctx, s.ID, seconds)
}

func (a *API) pause(c server.Call, s api.Sandbox) error {
	var request struct {
		Memory *bool `json:"memory"`
		// Every pause needs that.
		RequireHealthyGuest bool `json:"requireHealthyGuest"`
	}
	if err := decode(c, &request); err != nil {
		return err
	} else if s.Phase == api.PhasePaused {
		return api.NewError(api.CodeConflict, "cannot pause the sandbox", "it is already paused", "Connect to it to resume it.")
	}
	// The timeout goes first, or it might end a sandbox whose pause has been acknowledged.
	ctx := context.WithoutCancel(c.Context())
	if _, err := a.Service.SetTTL(ctx, s.ID, 0); err != nil {
		return err
	}
	paused, err := a.Service.Pause(ctx, s.ID)
	if err == nil {
		return c.Done(a.planReboot(ctx, paused, isOff(request.Memory)))
	} else if s.ExpiresAt.IsZero() {
		return err
	}
	_, unrestored := a.Service.SetTTL(ctx, s.ID, max(1, int64(time.Until(s.ExpiresAt).Seconds())))
	return errors.Join(err, unrestored)
}

func mustRun(s api.Sandbox) error {
	if s.Phase != api.PhasePaused {
		return nil
	}
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no running sandbox %q", s.ID), "it is paused", "Connect to it to resume it.")
}

func (a *API) setTimeout(c server.Call, s api.Sandbox) error {
	var request timeout
	if err := cmp.Or(decode(c, &request), mustRun(s)); err != nil {
		return err
	} else if request.Timeout == nil {
		return api.Invalid("timeout", "it is missing", "Give a number of seconds.")
	}
	_, err := a.Service.SetTTL(c.Context(), s.ID, request.seconds(0))
	return c.Done(err)
}

func (a *API) refresh(c server.Call, s api.Sandbox) error {
	var request struct {
		Duration int64 `json:"duration"`
	}
	if err := cmp.Or(decode(c, &request), mustRun(s)); err != nil {
		return err
	}
	_, err := a.extend(c.Context(), s, max(request.Duration, shortTimeout))
	return c.Done(err)
}

func (a *API) fork(c server.Call, s api.Sandbox) error {
	var request struct {
		timeout
		Count *int `json:"count"`
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	forked, err := a.Service.Fork(c.Context(), s.ID, api.ForkRequest{
		Replicas: request.Count, TTLSeconds: request.seconds(longTimeout), IdempotencyKey: c.Header.Get(api.IdempotencyHeader),
	})
	if c.NoteCreated(forked.Sandboxes...); err != nil {
		return err
	}
	outcomes := make([]map[string]sandbox, len(forked.Sandboxes))
	for i, child := range forked.Sandboxes {
		described, err := a.withAccess(c.Context(), child)
		if err = cmp.Or(err, a.planReboot(c.Context(), child, child.Metadata[noteRebootAfterTimeout] == yes)); err != nil {
			return err
		}
		outcomes[i] = map[string]sandbox{"sandbox": described}
	}
	return c.Reply(http.StatusCreated, outcomes)
}
