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
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// ForTemplate leases a template's snapshot, which it first builds if that shape has none.
func (s *Store) ForTemplate(ctx context.Context, name string, resources api.Resources) (*Lease, error) {
	t := s.use(named(name))
	if t == nil {
		return nil, notFound(name)
	}
	return s.lease(ctx, t, resources)
}

// ForImage leases a snapshot of an image. A file that has changed is read again; a tag is pulled only once.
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

// Refresh builds an image's template again, if the image is a tag that may have moved. Other images are always current.
func (s *Store) Refresh(ctx context.Context, imageName string, resources api.Resources) error {
	source, err := s.findSource(imageName, nil)
	if err != nil || source.Stamp() != "" {
		return err
	}
	return s.buildDefault(ctx, imageName, resources)
}

// buildDefault takes a snapshot of the size that is wanted now. The template's own size stays the image's.
func (s *Store) buildDefault(ctx context.Context, imageName string, resources api.Resources) error {
	_, err := s.build(ctx, "", api.TemplateRequest{Name: DefaultName(imageName), TemplateSpec: api.TemplateSpec{Image: imageName}}, resources)
	return err
}

func (s *Store) useDefault(ctx context.Context, imageName string, resources api.Resources) (*template, error) {
	if _, err := resolveShape(settle(resources)); err != nil {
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

// lease takes over the caller's use of t.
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

// openSnapshot returns the snapshot of a shape if it is fit to serve.
func (s *Store) openSnapshot(t *template, shape vmm.Shape) (*snapshot.Snapshot, error) {
	found, err := snapshot.Open(t.snapshotDir(shape))
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(found.Files(), func(name string) bool { return !cache.IsSealed(found.Path(name)) }) {
		return nil, errors.New("its files have been written to")
	}
	return found, s.checkFit(t, found)
}

func (s *Store) checkFit(t *template, found *snapshot.Snapshot) error {
	if err := found.CheckResumable(s.Host.Platform()); err != nil {
		return err
	}
	if installed, err := kernel.Installed(s.Home); err == nil && found.Guest.Kernel != installed.ID {
		return errors.New("the guest kernel has changed")
	}
	// Init lines may not give the same result twice, so an update of mitos alone does not run them again.
	if len(t.Spec.Init) == 0 && found.Guest.Agent != s.Agent.id {
		return errors.New("the agent has been updated")
	}
	return nil
}

func (s *Store) rebuild(ctx context.Context, t *template, shape vmm.Shape) error {
	if err := t.site.Hold(); err != nil {
		return err
	}
	defer t.site.Release()
	if _, err := s.mend(ctx, t, false); err != nil {
		return err
	}
	_, why := s.openSnapshot(t, shape)
	if why == nil {
		return nil
	}
	if _, err := os.Stat(t.snapshotDir(shape)); err == nil {
		progress.Printf(ctx, "Rebuilding %s: %v", t.Name, why)
	}
	work, err := t.site.Stage("snapshot-")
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
