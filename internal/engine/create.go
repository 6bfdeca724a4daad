package engine

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm/snapshot"
)

// Create implements service.Service.
func (e *Engine) Create(ctx context.Context, request api.CreateRequest) (_ api.Sandbox, err error) {
	ctx, end := e.Telemetry.Trace(ctx, telemetry.Claim)
	defer end(&err)
	if err := cmp.Or(precheck.Create(request), e.checkAllow(ctx, askedFor(request)), e.Host.Offers(request.Isolation)); err != nil {
		return api.Sandbox{}, err
	}
	caller := service.CallerOf(ctx)
	made, err := e.once(ctx, "create by "+caller.Key, request.IdempotencyKey, request, func(keyed *receipt) (made api.ForkResult, err error) {
		room, err := e.reserve(ctx, 1, request.Name)
		if err != nil {
			return made, err
		}
		defer room.release()
		seed := record{
			Name: request.Name, Metadata: request.Metadata, Key: caller.Key, Quota: caller.Quota, Receipt: keyed,
			PauseOnExpiry: request.PauseOnExpiry, Idleness: request.Idleness,
		}
		switch {
		case request.Workspace != "":
			made.Sandboxes, err = e.createBound(ctx, request, seed, room)
		case request.Snapshot != "":
			made.Sandboxes, err = e.createFromCheckpoint(ctx, request, seed, room)
		default:
			made.Sandboxes, err = e.createFromTemplate(ctx, request, seed, room)
		}
		return made, err
	})
	if err != nil {
		return api.Sandbox{}, err
	}
	return made.Sandboxes[0], nil
}

func (e *Engine) createFromTemplate(ctx context.Context, request api.CreateRequest, seed record, room *reservation) (made []api.Sandbox, _ error) {
	source, err := e.sourceOf(request)
	if err != nil {
		return nil, err
	}
	err = e.withSnapshot(ctx, source.PoolSpec, func(lease *template.Lease) (err error) {
		defer e.keeper.giveWay()()
		seed.ExpiresAt, seed.heritage = expiryAfter(request.TTLSeconds), heritage{
			Image: lease.Image, Template: lease.Template, Defaults: lease.Defaults, Env: request.Env, Shape: lease.Shape, Berth: berthOf(ctx),
			Isolation: strictest(request.Isolation, source.Isolation, lease.Isolation),
		}
		if err := cmp.Or(e.furnish(ctx, &seed, lease.Allow, request), room.checkMemoryQuota(lease.Shape)); err != nil {
			return err
		}
		if seed.Berth == "" {
			defer e.wantBlanks(lease.Snapshot, "", 1)
		}
		var s *sandbox
		if seed.Pool, s = e.takeSpare(source, lease.Snapshot, seed.Berth); s != nil {
			span.Link(ctx, s.warmedBy)
		} else {
			if err := room.commitMemory(lease.Shape); err != nil {
				return err
			}
			if s, err = e.restore(ctx, lease.Snapshot, guest.Identity{}, seed.Berth, e.takeBlank); err != nil {
				return err
			}
		}
		if interpreter.ReadAtStart(seed.variables()) {
			err = s.interpreters.Reset(ctx, api.CodeContext{})
		}
		made, err = e.claim(ctx, s, seed, room, err)
		return err
	})
	return made, err
}

func (e *Engine) createFromCheckpoint(ctx context.Context, request api.CreateRequest, seed record, room *reservation) (made []api.Sandbox, _ error) {
	defer e.keeper.giveWay()()
	c, err := e.readCheckpoint(request.Snapshot)
	if err != nil {
		return nil, err
	}
	c.Secrets.Open(e.SecretKey)
	room.expect(c.Secrets, c.ID)
	seed.heritage, seed.Checkpoints = c.heritage, []string{c.ID}
	seed.Env, seed.Isolation = map[string]string{}, strictest(c.Isolation, request.Isolation)
	maps.Copy(seed.Env, c.Env)
	maps.Copy(seed.Env, request.Env)
	if seed.Secrets, err = c.Secrets.Inherit(request.AllowSecretInheritance); err != nil {
		return nil, err
	}
	if err := cmp.Or(e.furnish(ctx, &seed, c.Allow, request), room.commitMemory(c.Shape)); err != nil {
		return nil, err
	}
	err = e.withCheckpoint(c, func(from *snapshot.Snapshot) error {
		s, err := e.start(ctx, from, request.ResumeRequest, guest.Identity{}, seed.heritage)
		if err != nil {
			return err
		}
		seed.ExpiresAt = expiryAfter(request.TTLSeconds)
		made, err = e.claim(ctx, s, seed, room, nil)
		return err
	})
	return made, err
}

// furnish gives a record its owner, its allowlist and the request's secrets.
func (e *Engine) furnish(ctx context.Context, seed *record, allowed []string, request api.CreateRequest) (err error) {
	if request.ReplaceNetwork {
		allowed = nil
	}
	seed.Org, seed.Allow = service.CallerOf(ctx).Org, union(allowed, askedFor(request))
	if _, err := e.Host.Presets.Parse(seed.Allow); err != nil {
		return err
	}
	seed.Secrets, err = seed.Secrets.With(e.SecretKey, request.Secrets)
	return err
}

// claim is handOver for one sandbox, whose guest first gets its secrets, and its workspace unless it has that already.
func (e *Engine) claim(ctx context.Context, s *sandbox, seed record, room *reservation, failure error) ([]api.Sandbox, error) {
	if failure == nil {
		failure = span.Do(ctx, "secrets", func(ctx context.Context) error { return seed.Secrets.Deliver(ctx, s.vm.Client, seed.Defaults.User) })
	}
	if failure == nil && seed.Workspace.Name != "" && seed.Workspace.Mark == "" {
		seed.Workspace.Mark, failure = e.hydrate(ctx, s.vm.Client, seed)
	}
	return e.handOver(ctx, []*sandbox{s}, seed, room, failure)
}

func strictest(demands ...api.Isolation) api.Isolation {
	if slices.Contains(demands, api.IsolationHardware) {
		return api.IsolationHardware
	}
	return ""
}
