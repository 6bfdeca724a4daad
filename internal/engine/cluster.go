package engine

import (
	"cmp"
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vmm/jail"
)

// Husks provides VMMs with pods.
type Husks interface {
	// In returns the provider of a namespace.
	In(namespace string) jail.HuskProvider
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
	return jail.WithHuskProvider(ctx, e.Husks.In(berth))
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
