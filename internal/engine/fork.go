package engine

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const maxReplicas = 256

// Fork implements service.Service. The parent runs again before its children are built.
func (e *Engine) Fork(ctx context.Context, id string, request api.ForkRequest) (_ api.ForkResult, err error) {
	ctx, end := e.Telemetry.Trace(ctx, telemetry.Fork)
	defer end(&err)
	parent, err := e.find(id)
	if err = cmp.Or(checkFork(request), err); err != nil {
		return api.ForkResult{}, err
	}
	return e.onceForFork(ctx, parent.ID, request, func(keyed *receipt) (api.ForkResult, error) {
		secrets, err := parent.Secrets.Inherit(request.AllowSecretInheritance)
		if err != nil {
			return api.ForkResult{}, err
		}
		return e.fork(ctx, parent, request, secrets, keyed)
	})
}

func (e *Engine) fork(ctx context.Context, parent *sandbox, request api.ForkRequest, secrets secret.Set, keyed *receipt) (result api.ForkResult, err error) {
	defer e.keeper.giveWay()()
	room, err := e.reserveForks(ctx, request.Count(), parent.record)
	if err != nil {
		return result, err
	}
	defer room.release()
	// The children link the files that they need, so the fork point itself can go.
	err = withStage(parent.family, parent.Secrets, func(stage vmm.Place) error {
		stage.Handover = vmm.NewHandover(room.count)
		var point *snapshot.Snapshot
		var paused time.Duration
		err := e.change(ctx, parent.ID, func(now *sandbox) (err error) {
			if parent = now; parent.paused() {
				point, err = e.borrow(parent.stored, stage)
			} else if err = parent.checkRuns(); err == nil {
				point, paused, err = parent.vm.Snapshot(ctx, stage)
			}
			return err
		})
		if err != nil {
			return err
		}
		if result.PauseMS = e.notePause(paused); keyed != nil {
			keyed.PauseMS = result.PauseMS
		}
		seed := parent.forkSeed(secrets, room.caller)
		seed.Receipt, seed.ExpiresAt = keyed, cmp.Or(expiryAfter(request.TTLSeconds), seed.ExpiresAt)
		result.Sandboxes, err = e.restoreAll(ctx, point, seed, room)
		return err
	})
	return result, err
}

// notePause returns a fork's in milliseconds. The fork of a paused sandbox has none.
func (e *Engine) notePause(paused time.Duration) float64 {
	if paused > 0 {
		e.counters.pauses.Observe(paused.Seconds())
	}
	return float64(paused.Microseconds()) / 1000
}

func checkFork(request api.ForkRequest) error {
	if replicas := request.Count(); replicas < 1 || replicas > maxReplicas {
		return api.Invalid("replicas", fmt.Sprintf("%d is out of range", replicas), fmt.Sprintf("Ask for 1 to %d children.", maxReplicas))
	}
	return api.CheckSeconds("ttl_seconds", request.TTLSeconds)
}

func (e *Engine) onceForFork(ctx context.Context, parent string, request api.ForkRequest, serve func(*receipt) (api.ForkResult, error)) (api.ForkResult, error) {
	return e.once(ctx, parent, request.IdempotencyKey, []any{request.Count(), request.AllowSecretInheritance, request.TTLSeconds}, serve)
}

// reserveForks admits copies of a sandbox.
func (e *Engine) reserveForks(ctx context.Context, replicas int, of record) (*reservation, error) {
	room, err := e.reserve(ctx, replicas, "")
	if err != nil {
		return nil, err
	}
	room.expect(of.Secrets, of.Checkpoints...)
	room.use(of.Workspace.Name)
	if err := room.commitMemory(of.Shape); err != nil {
		room.release()
		return nil, err
	}
	return room, nil
}

// forkSeed returns the record that a sandbox's children begin with.
func (s *sandbox) forkSeed(secrets secret.Set, caller service.Caller) record {
	seed := record{
		Parent: s.ID, Key: s.Key, Quota: s.Quota, ExpiresAt: s.ExpiresAt, PauseOnExpiry: s.PauseOnExpiry, Idleness: s.Idleness,
		Metadata: s.Metadata, Checkpoints: s.Checkpoints, heritage: s.heritage, Workspace: s.Workspace.forFork(),
	}
	if seed.Secrets = secrets; caller.Key != "" {
		seed.Key, seed.Quota = caller.Key, caller.Quota
	}
	return seed
}
