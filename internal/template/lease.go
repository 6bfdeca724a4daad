package template

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// ForTemplate leases a template's snapshot of the given size. If there is no usable snapshot of that size, it builds one first.
func (s *Store) ForTemplate(ctx context.Context, name string, resources api.Resources) (*Lease, error) {
	t := s.use(named(name))
	if t == nil {
		return nil, notFound(name)
	}
	return s.lease(ctx, t, resources)
}

// ForImage leases a snapshot of an image's default template, which it builds on first use.
// An image file that has changed is read again. A registry tag is pulled only once.
func (s *Store) ForImage(ctx context.Context, imageName string, resources api.Resources) (*Lease, error) {
	for rebuilt := false; ; rebuilt = true {
		t, err := s.useDefault(ctx, imageName, resources)
		if err != nil {
			return nil, err
		}
		lease, err := s.lease(ctx, t, resources)
		if rebuilt || !api.HasCode(err, api.CodeCorrupt) {
			return lease, err
		}
		progress.Printf(ctx, "Reading %s again: %v", imageName, err)
		s.discard(t)
	}
}

// Refresh rebuilds an image's default template if the image is a registry tag, which may have moved.
// Other images need no refresh, because ForImage notices when they change.
func (s *Store) Refresh(ctx context.Context, imageName string, resources api.Resources) error {
	source, err := s.findSource(imageName, nil)
	if err != nil || source.Stamp() != "" {
		return err
	}
	return s.buildDefault(ctx, imageName, resources)
}

// buildDefault builds an image's default template, with a first snapshot of the requested size.
// The template's default size still comes from the image.
func (s *Store) buildDefault(ctx context.Context, imageName string, resources api.Resources) error {
	spec := api.TemplateSpec{Image: imageName, BuildSteps: pack.Steps(ctx, s.Home, imageName)}
	_, err := s.build(ctx, "", api.TemplateRequest{Name: DefaultName(imageName), TemplateSpec: spec}, resources)
	return err
}

// useDefault returns an image's default template, and builds it if it is missing or out of date. The caller must release it.
func (s *Store) useDefault(ctx context.Context, imageName string, resources api.Resources) (*template, error) {
	if _, err := resolveShape(withDefaults(resources)); err != nil {
		return nil, err
	}
	source, err := s.findSource(imageName, nil)
	if err != nil {
		return nil, err
	}
	name := DefaultName(imageName)
	current := func(t *template) bool { return t.Name == name && (source.Stamp() == "" || source.Stamp() == t.ImageID) }
	for {
		if t := s.use(current); t != nil {
			return t, nil
		}
		err := s.flights.do(ctx, name, func(ctx context.Context) error {
			if t := s.use(current); t != nil {
				s.release(t)
				return nil
			}
			return s.buildDefault(ctx, imageName, resources)
		})
		if err != nil {
			return nil, err
		}
	}
}

// lease returns t's snapshot of the given size, and rebuilds the snapshot once if it is missing or stale.
// It takes over the caller's reference to t, even if it fails.
func (s *Store) lease(ctx context.Context, t *template, resources api.Resources) (*Lease, error) {
	shape, err := t.shape(resources)
	if err == nil {
		err = s.Host.Offers(t.Spec.Isolation)
	}
	for rebuilt := false; err == nil; rebuilt = true {
		t.replacing.RLock()
		var found *snapshot.Snapshot
		if found, err = s.openSnapshot(t, shape); err == nil {
			release := func() { t.replacing.RUnlock(); s.release(t) }
			return &Lease{Snapshot: found, Template: t.Name, Image: t.Base, Isolation: t.Spec.Isolation, Allow: t.Spec.Network.Allow, Defaults: t.Defaults, Release: release}, nil
		}
		t.replacing.RUnlock()
		if !rebuilt && !errors.Is(err, jsonfile.ErrNewer) {
			err = s.flights.do(ctx, t.snapshotDir(shape), func(ctx context.Context) error { return s.rebuild(ctx, t, shape) })
		}
	}
	s.release(t)
	return nil, err
}

// openSnapshot opens t's snapshot of a shape. It fails if the snapshot is missing, modified or stale.
func (s *Store) openSnapshot(t *template, shape vmm.Shape) (*snapshot.Snapshot, error) {
	found, err := snapshot.Open(t.snapshotDir(shape))
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(found.Files(), func(name string) bool { return !cache.IsSealed(found.Path(name)) }) {
		return nil, errors.New("its files were modified after it was built")
	}
	return found, s.checkUsable(t, found)
}

// checkUsable returns the reason why this host cannot serve a snapshot of t, or nil if it can.
func (s *Store) checkUsable(t *template, found *snapshot.Snapshot) error {
	if err := found.CheckResumable(s.Host.Platform()); err != nil {
		return err
	}
	installed, err := kernel.Installed(s.Home)
	if err == nil && found.Guest.Kernel != installed.ID {
		return errors.New("the guest kernel has changed")
	}
	// Init lines and a stack may not give the same result twice, so a template that has either is not rebuilt just because mitos was updated.
	switch {
	case len(t.Spec.Init) > 0 || t.Stack != nil:
	case found.Guest.Agent != s.Agent.id:
		return errors.New("the agent has been updated")
	case err == nil && installed.HasModulesDisk() && !found.Shape.Modules:
		return errors.New("the guest kernel has gained its modules")
	}
	return nil
}

// rebuild repairs t's files, and then takes a new snapshot of a shape if there is still no usable one.
func (s *Store) rebuild(ctx context.Context, t *template, shape vmm.Shape) error {
	if err := t.scope.Hold(); err != nil {
		return err
	}
	defer t.scope.Release()
	if _, err := s.repair(ctx, t, false); err != nil {
		return err
	}
	_, why := s.openSnapshot(t, shape)
	if why == nil {
		return nil
	}
	if _, err := os.Stat(t.snapshotDir(shape)); err == nil {
		progress.Printf(ctx, "Rebuilding %s: %v", t.Name, why)
	}
	work, err := t.scope.Stage("snapshot-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	staged := filepath.Join(work, "snapshot")
	if _, err := s.bake(ctx, t, shape, staged); err != nil {
		return err
	}
	t.replacing.Lock()
	defer t.replacing.Unlock()
	return dirtree.Publish(staged, t.snapshotDir(shape))
}
