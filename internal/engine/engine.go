// Package engine implements service.Service for one node. This package only puts the parts together, and passes requests about
// templates, workspaces and stored data to their stores. The parts are its subpackages:
//
//   - sandbox carries out the operations on sandboxes, by coordinating the next four.
//   - registry lists the sandboxes, and keeps their records and idempotency receipts.
//   - lifecycle has a sandbox's phases, the transitions between them, and its timers.
//   - admission enforces quotas and the memory budget.
//   - pool keeps spares and prestarted VMMs ready.
//   - checkpoint and stage store snapshots.
//   - machine is the boundary with real VMs, and guestapi serves requests to the inside of a VM.
package engine

import (
	"context"
	"runtime"
	"time"

	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/tasks"
	"mitos.run/mitos/internal/workspace"
)

// Options configures an Engine.
type Options struct {
	// Options.Home is a state folder that this process has claimed.
	template.Options
	// WorkspaceStore is the part of the configured store that holds new workspaces. It is nil if no store is configured.
	WorkspaceStore *store.Store
	// SecretKey encrypts stored secrets.
	SecretKey *secret.Key
	// Husks is nil, except on a node of a cluster.
	Husks     machine.Husks
	Telemetry *telemetry.Telemetry
	Capacity  admission.Capacity
	Warmth    pool.Warmth
	Retention sandbox.Retention
}

// clustered reports whether a cluster's controller decides which pools the node has, and which revisions are its workspaces' heads.
func (o Options) clustered() bool { return o.Husks != nil }

// Engine is safe for concurrent use. Each embedded part implements one topic of service.Service.
type Engine struct {
	*sandbox.Service
	poolService
	templateService
	workspaceService
	maintenance

	options     Options
	templates   *template.Store
	workspaces  *workspace.Store
	checkpoints *checkpoint.Store
	tasks       *tasks.Group
}

var (
	_ service.Service = (*Engine)(nil)
	_ transfer.Node   = (*Engine)(nil)
)

// Open takes over what an earlier engine left in the state folder. The caller must call Close.
func Open(options Options) (_ *Engine, err error) {
	e := &Engine{options: options, tasks: tasks.NewGroup()}
	allowlists := sandbox.Allowlists{Presets: options.Host.Presets, Upstream: options.Host.Upstream}
	if allowlists.Upstream == nil {
		allowlists.Upstream = egress.NewUpstream() // allowlists are still checked and stored, since the next daemon may have a network
	}
	if err := e.openStores(allowlists.Upstream); err != nil {
		return nil, err
	}
	templates := machine.LocalTemplates{Store: e.templates, VMs: options.Host, Log: options.Log}
	if options.Scopes.Encrypted() {
		options.Warmth.SpareVMMs = 0 // a VMM's folder lies in its family's encrypted container, which is not known in advance
	}
	e.Service, err = sandbox.Open(sandbox.Options{
		Host:      &machine.LocalHost{VMs: options.Host, Templates: e.templates, Scopes: options.Scopes, Husks: options.Husks},
		Templates: templates, Workspaces: e.workspaces, Records: registry.Files{}, Checkpoints: e.checkpoints,
		Scopes: options.Scopes, PoolsDir: options.Home.Pools(), SecretKey: options.SecretKey, Allowlists: allowlists,
		Capacity: options.Capacity, Warmth: options.Warmth, Retention: options.Retention, CPUs: runtime.GOMAXPROCS(0),
		Telemetry: options.Telemetry, Log: options.Log,
	})
	if err != nil {
		return nil, err
	}
	e.poolService = poolService{pools: e.Pools(), snapshots: templates, templates: e.templates}
	e.templateService = templateService{options: options, templates: e.templates, pools: e.Pools(), allowlists: allowlists}
	e.maintenance = maintenance{options: options, templates: e.templates, workspaces: e.workspaces, sandboxes: e.Service}
	e.workspaceService = workspaceService{options: options, workspaces: e.workspaces, sandboxes: e.Service}
	exposeNodeMetrics(options, allowlists.Upstream)
	if err := options.Scopes.Expire(e.tasks.Context(), time.Time{}); err != nil {
		options.Log.Error("cannot shred a scope", "error", err)
	}
	e.tasks.Go(e.collectRegularly)
	e.tasks.Go(e.releaseHeapWhenEmpty)
	return e, nil
}

func (e *Engine) openStores(upstream *egress.Upstream) (err error) {
	options := e.options
	if err := options.Chunks.Reclaim(context.Background()); err != nil {
		return err
	}
	if e.checkpoints, err = checkpoint.Open(options.Scopes, options.SecretKey); err != nil {
		return err
	}
	if e.templates, err = template.Open(options.Options); err != nil {
		return err
	}
	e.workspaces, err = workspace.Open(workspace.Options{
		Home: options.Home, Scopes: options.Scopes, Log: options.Log, Own: options.Chunks, Configured: options.WorkspaceStore,
		Key: options.SecretKey, Upstream: upstream, Replica: options.clustered(), HasCheckpoint: e.checkpoints.Exists,
	})
	return err
}

// Close destroys the spares, and leaves every sandbox running for the next engine.
func (e *Engine) Close() {
	e.tasks.Stop()
	e.Service.Close()
}
