package machine

import (
	"context"
	"errors"
	"log/slog"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
)

// Template is a template's snapshot, with the settings that its sandboxes start with.
type Template struct {
	Name, Image string
	Snapshot    *snapshot.Snapshot
	Defaults    template.Defaults
	// Allow is the template's network allowlist.
	Allow     []string
	Isolation api.Isolation
}

// Templates provides the snapshots that new VMs are restored from.
type Templates interface {
	// With calls use with the template of an image or of a name. It first builds the snapshot if there is none, which can take minutes.
	// The snapshot's files stay in place until use returns.
	With(ctx context.Context, source api.PoolSpec, use func(Template) error) error
	// Exists reports whether a template of this name has been built.
	Exists(name string) bool
}

// LocalTemplates implements Templates with the node's template store.
type LocalTemplates struct {
	Store *template.Store
	VMs   *vm.Host
	Log   *slog.Logger
}

// With implements Templates. If the VMM refuses the snapshot, it builds a new snapshot and calls use once more.
func (t LocalTemplates) With(ctx context.Context, source api.PoolSpec, use func(Template) error) (err error) {
	for range 2 {
		var lease *template.Lease
		if lease, err = t.lease(ctx, source); err != nil {
			return err
		}
		err = use(Template{Name: lease.Template, Image: lease.Image, Snapshot: lease.Snapshot, Defaults: lease.Defaults, Allow: lease.Allow, Isolation: lease.Isolation})
		if !api.HasCode(err, api.CodeIncompatibleSnapshot) {
			lease.Release()
			return err
		}
		t.Log.Warn("discarding a template's snapshot", "template", lease.Template, "error", err)
		err = errors.Join(err, lease.Discard())
		lease.Release()
	}
	return err
}

// Exists implements Templates.
func (t LocalTemplates) Exists(name string) bool {
	_, err := t.Store.Get(name)
	return err == nil
}

func (t LocalTemplates) lease(ctx context.Context, source api.PoolSpec) (_ *template.Lease, err error) {
	ctx, end := span.Begin(ctx, "template")
	defer end(&err)
	if err := t.VMs.Offers(source.Isolation); err != nil {
		return nil, err
	} else if source.Template != "" {
		return t.Store.ForTemplate(ctx, source.Template, source.Resources)
	}
	return t.Store.ForImage(ctx, source.Image, source.Resources)
}
