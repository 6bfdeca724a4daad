package engine

import (
	"cmp"
	"context"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vmm/jail"
)

// Husks provides VMMs with pods.
type Husks interface {
	// In returns the landlord of a namespace.
	In(namespace string) jail.Landlord
}

// clustered reports whether a controller decides what pools the node has, and what the heads of its workspaces are.
func (e *Engine) clustered() bool { return e.Husks != nil }

// berthOf returns the namespace of the pods in which a caller's VMs run, or nothing if they run under the daemon.
func berthOf(ctx context.Context) string {
	if caller := service.CallerOf(ctx); caller.InHusks {
		return caller.Org
	}
	return ""
}

// atBerth returns a context whose VMs start there.
func (e *Engine) atBerth(ctx context.Context, berth string) context.Context {
	if berth == "" || !e.clustered() {
		return ctx
	}
	return jail.Renting(ctx, e.Husks.In(berth))
}

// Census is what a node holds.
type Census struct {
	Isolation api.Isolation `json:"isolation"`
	Capacity
	CommittedMemory int64               `json:"committed_memory"`
	Sandboxes       map[string]Resident `json:"sandboxes"`
	Pools           map[string]Stock    `json:"pools"`
	// Templates holds the edition of each that has one, and Workspaces the digest of each one's history.
	Templates  map[string]string `json:"templates"`
	Workspaces map[string]string `json:"workspaces"`
}

// Resident is a sandbox, and what its VM costs.
type Resident struct {
	api.Sandbox
	// Cell is the name under which its landlord knows it, if it has one.
	Cell         string `json:"cell,omitempty"`
	UniqueMemory int64  `json:"unique_memory,omitempty"`
}

// Stock is a pool, and how it was asked for.
type Stock struct {
	api.Pool
	InHusks bool   `json:"in_husks,omitempty"`
	Batch   string `json:"batch,omitempty"`
}

// censusGrain rounds memory up, so that a census does not change with every page.
const censusGrain = 64 << 20

func coarse(bytes int64) int64 { return (bytes + censusGrain - 1) / censusGrain * censusGrain }

// Census takes one.
func (e *Engine) Census() Census {
	census := Census{
		Isolation: e.Host.Platform().Isolation(), Capacity: e.Capacity, Templates: e.templates.Editions(), Workspaces: e.workspaces.Digests(),
		Sandboxes: map[string]Resident{}, Pools: map[string]Stock{},
	}
	e.mu.Lock()
	unique := e.uniqueMemories()
	census.CommittedMemory = coarse(e.committedGiven(unique))
	for name, p := range e.pools {
		census.Pools[name] = Stock{e.describePool(p), p.berth != "", p.batch}
	}
	all := slices.Collect(maps.Values(e.sandboxes))
	e.mu.Unlock()
	for _, s := range all {
		resident := Resident{Sandbox: s.describe()}
		if s.runs() && s.Berth != "" {
			resident.Cell, resident.UniqueMemory = filepath.Base(s.vm.Dir), coarse(unique[s])
		}
		census.Sandboxes[s.ID] = resident
	}
	return census
}

// PutPool makes or changes a pool, whose VMs run where the caller's do. A change of anything but its size replaces its spares,
// and batch is there only to be changed.
func (e *Engine) PutPool(ctx context.Context, request api.PoolRequest, batch string) error {
	err := precheck.Pool(&request)
	if err == nil {
		err = e.withSnapshot(ctx, request.PoolSpec, func(*template.Lease) error { return nil })
	}
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	p := cmp.Or(e.pools[request.Name], &pool{})
	if p.Template != request.Template || p.Resources != request.Resources || p.berth != berthOf(ctx) || p.batch != batch {
		e.emptyPool(p)
	}
	p.PoolRequest, p.berth, p.batch = request, berthOf(ctx), batch
	e.pools[request.Name] = p
	_, err = e.storePool(request)
	return err
}

// Fate says why a sandbox was ended, if that was of late and on purpose.
func (e *Engine) Fate(_ context.Context, id string) (why string, _ error) {
	if known, found := e.fates.Load(id); found {
		why = known.(string)
	}
	return why, nil
}

func (e *Engine) noteFate(s *sandbox, why string) {
	if e.clustered() && !s.lost() {
		e.fates.Store(s.ID, why)
		time.AfterFunc(lostRetention, func() { e.fates.Delete(s.ID) })
	}
}

// Redact takes a sandbox's secrets out of text. Unlike its Guest, it wakes no sandbox.
func (e *Engine) Redact(_ context.Context, id, text string) (string, error) {
	s, err := e.find(id)
	if err != nil {
		return "", err
	}
	return s.Secrets.Redact(text), nil
}

// HasContext reports whether the caller's org has uploaded these files here.
func (e *Engine) HasContext(ctx context.Context, digest string) (bool, error) {
	return e.templates.HasContext(ctx, service.CallerOf(ctx).Org, digest), nil
}
