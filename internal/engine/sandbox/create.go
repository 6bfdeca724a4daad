package sandbox

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/vm/snapshot"
)

// creation is one create that has been admitted by count. It is passed by value, so a failed attempt leaves nothing in it.
type creation struct {
	request api.CreateRequest
	// record is filled in step by step, and becomes the new sandbox's.
	record      registry.Record
	reservation *admission.Reservation
}

// Create implements service.Sandboxes.
func (s *Service) Create(ctx context.Context, request api.CreateRequest) (_ api.Sandbox, err error) {
	ctx, end := s.options.Telemetry.Trace(ctx, telemetry.Claim)
	defer end(&err)
	if err := cmp.Or(precheck.Create(request), s.options.Allowlists.Check(ctx, requestedHosts(request)), s.options.Host.Offers(request.Isolation)); err != nil {
		return api.Sandbox{}, err
	}
	idempotent := registry.Idempotent{Key: request.IdempotencyKey, Scope: "create by " + service.CallerOf(ctx).Key, Body: request}
	made, err := s.registry.Once(ctx, idempotent, func(receipt *registry.Receipt) (api.ForkResult, error) {
		created, err := s.create(ctx, request, receipt)
		return api.ForkResult{Sandboxes: []api.Sandbox{created}}, err
	})
	if err != nil {
		return api.Sandbox{}, err
	}
	return made.Sandboxes[0], nil
}

func (s *Service) create(ctx context.Context, request api.CreateRequest, receipt *registry.Receipt) (api.Sandbox, error) {
	releaseName, err := s.registry.ReserveName(request.Name)
	if err != nil {
		return api.Sandbox{}, err
	}
	defer releaseName()
	caller := service.CallerOf(ctx)
	reservation, err := s.ledger.Reserve(admission.Request{Count: 1, Key: caller.Key, Quota: caller.Quota})
	if err != nil {
		return api.Sandbox{}, err
	}
	defer reservation.Release()
	c := creation{request: request, reservation: reservation, record: registry.Record{
		Name: request.Name, Metadata: request.Metadata, Key: caller.Key, Quota: caller.Quota, Receipt: receipt,
		PauseOnExpiry: request.PauseOnExpiry, Idleness: request.Idleness,
	}}
	switch {
	case request.Workspace != "":
		return s.createWithWorkspace(ctx, c)
	case request.Snapshot != "":
		return s.createFromCheckpoint(ctx, c)
	}
	return s.createFromTemplate(ctx, c)
}

// createFromTemplate takes a spare if a pool has one, and otherwise restores the template's snapshot.
func (s *Service) createFromTemplate(ctx context.Context, c creation) (created api.Sandbox, _ error) {
	source, err := s.sourceOf(c.request)
	if err != nil {
		return created, err
	}
	err = s.options.Templates.With(ctx, source.PoolSpec, func(from machine.Template) (err error) {
		defer s.traffic.Begin()()
		c.record.ExpiresAt = expiryAfter(c.request.TTLSeconds)
		c.record.Settings, err = s.withRequest(ctx, c.request, machine.Settings{
			Image: from.Image, Template: from.Name, Defaults: from.Defaults, Allow: from.Allow, Shape: from.Snapshot.Shape,
			HuskNamespace: machine.HuskNamespaceOf(ctx), Isolation: strictest(source.Isolation, from.Isolation),
		})
		if err != nil {
			return err
		}
		if err := c.reservation.AdmitToQuota(c.record.Shape.MemoryBytes()); err != nil {
			return err
		}
		restore := machine.Restore{From: from.Snapshot, HuskNamespace: c.record.HuskNamespace, TakePrestarted: s.vmms.Take}
		if restore.HuskNamespace == "" { // in a husk each prestarted VMM costs a pod, so only a fork asks for them
			defer s.vmms.Want(restore.Kind(), 1)
		}
		claim := s.pools.Claim(source, from, c.record.HuskNamespace)
		s.metrics.countClaim(claim)
		c.record.Pool = claim.Pool
		if created, err = s.serveClaim(ctx, c, claim, restore); err != nil {
			s.pools.Abandon(claim)
		}
		return err
	})
	return created, err
}

func (s *Service) serveClaim(ctx context.Context, c creation, claim pool.Claim, restore machine.Restore) (_ api.Sandbox, err error) {
	vm := claim.Spare
	if vm != nil {
		span.Link(ctx, claim.Trace)
	} else {
		if err := c.reservation.AdmitMemory(admission.Memory{Size: c.record.Shape.MemoryBytes()}, s.pools); err != nil {
			return api.Sandbox{}, err
		}
		if vm, err = s.restorer.Restore(ctx, restore); err != nil {
			return api.Sandbox{}, err
		}
	}
	if err := vm.RefreshInterpreters(ctx, c.record.Settings); err != nil {
		return api.Sandbox{}, s.destroyUnlisted(err, vm)
	}
	return s.finishCreation(ctx, c, vm)
}

func (s *Service) createFromCheckpoint(ctx context.Context, c creation) (created api.Sandbox, _ error) {
	defer s.traffic.Begin()()
	defer s.useCheckpoints(c.request.Snapshot)()
	from, err := s.options.Checkpoints.Read(c.request.Snapshot)
	if err != nil {
		return created, err
	}
	from.Secrets.Open(s.options.SecretKey)
	inherited := from.Settings
	if inherited.Secrets, err = from.Secrets.Inherit(c.request.AllowSecretInheritance); err != nil {
		return created, err
	}
	if c.record.Settings, err = s.withRequest(ctx, c.request, inherited); err != nil {
		return created, err
	}
	if err := c.reservation.AdmitMemory(memoryOf(from.Settings), s.pools); err != nil {
		return created, err
	}
	err = s.options.Checkpoints.WithSnapshot(from, func(staged *snapshot.Snapshot) error {
		vm, err := s.startVM(ctx, staged, c.request.ResumeRequest, guest.Identity{}, c.record.Settings)
		if err != nil {
			return err
		}
		c.record.Checkpoints, c.record.ExpiresAt = []string{from.ID}, expiryAfter(c.request.TTLSeconds)
		created, err = s.finishCreation(ctx, c, vm)
		return err
	})
	return created, err
}

// finishCreation gives a new guest its secrets and its workspace's files, and hands it over. If it fails, it destroys the VM.
func (s *Service) finishCreation(ctx context.Context, c creation, vm machine.Machine) (api.Sandbox, error) {
	err := span.Do(ctx, "secrets", func(ctx context.Context) error { return vm.DeliverSecrets(ctx, c.record.Settings) })
	// A guest that was resumed from the workspace's own snapshot has the files already, and so has a mark.
	if err == nil && c.record.Workspace.Name != "" && c.record.Workspace.Mark == "" {
		c.record.Workspace.Mark, err = s.loadWorkspace(ctx, vm, c.record.Settings, c.record.Workspace)
	}
	if err != nil {
		return api.Sandbox{}, s.destroyUnlisted(err, vm)
	}
	made, err := s.handOver(ctx, []machine.Machine{vm}, c.record, c.reservation)
	if err != nil {
		return api.Sandbox{}, err
	}
	return made[0], nil
}

// withRequest adds a create's owner, variables, allowlist, secrets and isolation to the settings of its template or checkpoint.
func (s *Service) withRequest(ctx context.Context, request api.CreateRequest, settings machine.Settings) (_ machine.Settings, err error) {
	env := map[string]string{}
	maps.Copy(env, settings.Env)
	maps.Copy(env, request.Env)
	if request.ReplaceNetwork {
		settings.Allow = nil
	}
	settings.Org, settings.Env = service.CallerOf(ctx).Org, env
	settings.Allow, settings.Isolation = union(settings.Allow, requestedHosts(request)), strictest(settings.Isolation, request.Isolation)
	if _, err := s.options.Allowlists.Presets.Parse(settings.Allow); err != nil {
		return settings, err
	}
	if settings.Secrets, err = settings.Secrets.With(s.options.SecretKey, request.Secrets); err != nil {
		return settings, err
	}
	return settings, precheck.SandboxEnv(settings.Defaults.Env, settings.Variables())
}

// sourceOf says which image or template a request is made from, and names the pool that may serve the request, if any may.
func (s *Service) sourceOf(request api.CreateRequest) (source api.PoolRequest, _ error) {
	if request.Pool != "" {
		named, err := s.pools.Get(request.Pool)
		return named.PoolRequest, err
	}
	source.Name, source.Template, source.Resources = request.Template, request.Template, request.Resources
	if request.Template == "" {
		source.Image = cmp.Or(request.Image, request.LanguagePack, pack.Default)
		source.Name = template.DefaultName(source.Image)
	}
	if request.Resources != (api.Resources{}) {
		source.Name = ""
	}
	return source, nil
}

// memoryOf describes the memory of a VM that is restored from a snapshot with these settings.
func memoryOf(settings machine.Settings) admission.Memory {
	return admission.Memory{Size: settings.Shape.MemoryBytes(), Unshared: settings.Secrets.InGuest()}
}

func strictest(demands ...api.Isolation) api.Isolation {
	if slices.Contains(demands, api.IsolationHardware) {
		return api.IsolationHardware
	}
	return ""
}
