package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/engine/stage"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const maxReplicas = 256

// Fork implements service.Sandboxes. A repeat of an idempotent fork is answered even after the parent has ended.
func (s *Service) Fork(ctx context.Context, id string, request api.ForkRequest) (_ api.ForkResult, err error) {
	ctx, end := s.options.Telemetry.Trace(ctx, telemetry.Fork)
	defer end(&err)
	if err := checkFork(request); err != nil {
		return api.ForkResult{}, err
	}
	// Tenancy cannot check who owned a parent that has ended, so the caller's org is checked here.
	parent, err := s.registry.Find(id)
	if err != nil {
		return s.repeatFork(ctx, id, request)
	} else if !service.CallerOf(ctx).Sees(parent.Org) {
		return api.ForkResult{}, service.NoSandbox(id)
	}
	idempotent := idempotentFork(parent.ID, request)
	idempotent.ParentName = parent.Name
	return s.registry.Once(ctx, idempotent, func(receipt *registry.Receipt) (api.ForkResult, error) { return s.fork(ctx, parent, request, receipt) })
}

// repeatFork answers a fork whose parent is not listed, if the request repeats a fork whose children still exist.
func (s *Service) repeatFork(ctx context.Context, parentIDOrName string, request api.ForkRequest) (api.ForkResult, error) {
	noParent := service.NoSandbox(parentIDOrName)
	parentID, isRepeat := s.registry.ParentOfFork(request.IdempotencyKey, parentIDOrName)
	if !isRepeat {
		return api.ForkResult{}, noParent
	}
	result, err := s.registry.Once(ctx, idempotentFork(parentID, request), func(*registry.Receipt) (api.ForkResult, error) { return api.ForkResult{}, noParent })
	if err == nil && !service.CallerOf(ctx).Sees(result.Sandboxes[0].Org) {
		return api.ForkResult{}, noParent
	}
	return result, err
}

// fork takes a snapshot of the parent, lets the parent run on, and then restores the children from the snapshot.
func (s *Service) fork(ctx context.Context, parent *registry.Sandbox, request api.ForkRequest, receipt *registry.Receipt) (result api.ForkResult, err error) {
	defer s.traffic.Begin()()
	secrets, err := parent.Secrets.Inherit(request.AllowSecretInheritance)
	if err != nil {
		return result, err
	}
	reservation, err := s.reserveChildren(ctx, request.Count(), parent.Settings)
	if err != nil {
		return result, err
	}
	defer reservation.Release()
	release := func() {}
	defer func() { release() }()

	// The children link the files that they need, so the snapshot itself never leaves its stage.
	err = stage.With(s.options.Scopes.Of(parent.Dir), parent.Secrets, func(place vmm.Place) error {
		place.Handover = vmm.NewHandover(request.Count())
		var taken *snapshot.Snapshot
		var child registry.Record
		err := s.registry.Operate(ctx, parent.ID, func(parent *registry.Sandbox) (err error) {
			child = childRecord(ctx, parent)
			release = s.useInherited(child)
			taken, result.PauseMS, err = s.snapshotForFork(ctx, parent, place)
			return err
		})
		if err != nil {
			return err
		}
		if receipt != nil {
			receipt.PauseMS = result.PauseMS
		}
		child.Secrets, child.Receipt = secrets, receipt
		result.Sandboxes, err = s.restoreChildren(ctx, taken, request, child, reservation)
		return err
	})
	return result, err
}

// snapshotForFork stages a parent's present state, and returns for how many milliseconds that paused the parent.
func (s *Service) snapshotForFork(ctx context.Context, parent *registry.Sandbox, place vmm.Place) (_ *snapshot.Snapshot, pauseMS float64, _ error) {
	if parent.Phase.IsPaused() {
		staged, err := stage.Borrow(parent.Snapshot, place, s.options.SecretKey)
		return staged, 0, err
	}
	if err := parent.CheckRuns(); err != nil {
		return nil, 0, err
	}
	taken, paused, err := parent.Machine.Snapshot(ctx, place)
	if err != nil {
		return nil, 0, err
	}
	return taken, s.reportPause(paused), nil
}

// reportPause records how long a fork paused its parent, and returns that in milliseconds.
func (s *Service) reportPause(paused time.Duration) float64 {
	if paused > 0 {
		s.metrics.pauses.Observe(paused.Seconds())
	}
	return float64(paused.Microseconds()) / 1000
}

// restoreChildren restores a fork's children in parallel, and hands them over. It makes all of them or none.
func (s *Service) restoreChildren(ctx context.Context, from *snapshot.Snapshot, request api.ForkRequest, child registry.Record, reservation *admission.Reservation) ([]api.Sandbox, error) {
	child.ExpiresAt = cmp.Or(expiryAfter(request.TTLSeconds), child.ExpiresAt)
	restore := machine.Restore{From: from, HuskNamespace: child.HuskNamespace, TakePrestarted: s.vmms.Take}
	vms := make([]machine.Machine, request.Count())
	group, restoring := errgroup.WithContext(ctx)
	for i := range vms {
		group.Go(func() error {
			own, err := withVolumePolicies(restore, child.Settings)
			if err == nil {
				vms[i], err = s.restorer.Restore(restoring, own)
			}
			return err
		})
	}
	err := group.Wait()
	s.vmms.Want(restore.Kind(), len(vms))
	if err != nil {
		return nil, s.destroyUnlisted(err, vms...)
	}
	return s.handOver(ctx, vms, child, reservation)
}

// withVolumePolicies returns the restore of one child, whose volumes start empty or as full copies if their fork policies say so.
func withVolumePolicies(restore machine.Restore, settings machine.Settings) (machine.Restore, error) {
	var cloned []int
	for i, volume := range settings.Defaults.Disks() {
		switch volume.ForkPolicy {
		case api.ForkFresh:
			restore.As.Fresh = append(restore.As.Fresh, volume.MountPath)
		case api.ForkClone:
			cloned = append(cloned, i+1)
		}
	}
	if len(cloned) == 0 {
		return restore, nil
	}
	dir, err := os.MkdirTemp(restore.From.Dir, "clone-")
	if err != nil {
		return restore, err
	}
	restore.From, err = restore.From.WithOwnCopies(dir, cloned)
	return restore, err
}

// reserveChildren admits the children of a sandbox that has these settings.
func (s *Service) reserveChildren(ctx context.Context, count int, settings machine.Settings) (*admission.Reservation, error) {
	caller := service.CallerOf(ctx)
	reservation, err := s.ledger.Reserve(admission.Request{Count: count, Key: caller.Key, Quota: caller.Quota})
	if err != nil {
		return nil, err
	}
	if err := reservation.AdmitMemory(memoryOf(settings), s.pools); err != nil {
		reservation.Release()
		return nil, err
	}
	return reservation, nil
}

// useInherited keeps the checkpoints and the workspace that children inherit from being removed before the children are listed.
func (s *Service) useInherited(child registry.Record) (release func()) {
	releaseCheckpoints, releaseWorkspace := s.useCheckpoints(child.Checkpoints...), s.workspacesInUse.Use(child.Workspace.Name)
	return func() {
		releaseWorkspace()
		releaseCheckpoints()
	}
}

// childRecord returns the record that a sandbox's children start with. They count against the caller's key, or else against the parent's.
func childRecord(ctx context.Context, parent *registry.Sandbox) registry.Record {
	child := registry.Record{
		Parent: parent.ID, Key: parent.Key, Quota: parent.Quota, ExpiresAt: parent.ExpiresAt, PauseOnExpiry: parent.PauseOnExpiry, Idleness: parent.Idleness,
		Metadata: parent.Metadata, Checkpoints: parent.Checkpoints, Settings: parent.Settings, Workspace: parent.Workspace.ForFork(),
	}
	if caller := service.CallerOf(ctx); caller.Key != "" {
		child.Key, child.Quota = caller.Key, caller.Quota
	}
	return child
}

func idempotentFork(parentID string, request api.ForkRequest) registry.Idempotent {
	return registry.Idempotent{Key: request.IdempotencyKey, Scope: parentID, Body: []any{request.Count(), request.AllowSecretInheritance, request.TTLSeconds}}
}

func checkFork(request api.ForkRequest) error {
	if replicas := request.Count(); replicas < 1 || replicas > maxReplicas {
		return api.Invalid("replicas", fmt.Sprintf("%d is out of range", replicas), fmt.Sprintf("Ask for 1 to %d children.", maxReplicas))
	}
	return api.CheckSeconds("ttl_seconds", request.TTLSeconds)
}
