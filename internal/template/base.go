package template

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/vmm"
)

// scratchImage is the name of the image that holds nothing.
const scratchImage = "scratch"

// base is where a stage's first disks come from.
type base struct {
	*recipe.Base
	imageID   string
	resources api.Resources
	// disks makes them on its first call.
	disks func() ([]disk, error)
	// template is set if the base is one.
	template *template
}

// disk is a read-only disk that stays at its path until the build ends.
type disk struct {
	path string
	store.File
}

// Base implements recipe.World. A pack comes before a template, and that before a registry's image.
func (b *build) Base(name string) (*recipe.Base, error) {
	found, err := b.findBase(name)
	if err != nil {
		return nil, err
	}
	found.Name = name
	b.bases[found.Base] = found
	return found.Base, nil
}

func (b *build) findBase(name string) (*base, error) {
	own, org, _ := strings.Cut(b.request.Name, api.OrgSeparator)
	builtin, isDefault := pack.Find(name), strings.HasPrefix(own, defaultPrefix) && (org == "" || pack.Find(name) == nil)
	switch {
	case isDefault:
	case builtin != nil:
		// A pack takes minutes to make, and must not be lost to a step that fails.
		t, err := b.useDefault(b.ctx, name, api.Resources{})
		if err != nil {
			return nil, err
		}
		found, err := b.baseOf(t, "the built-in pack")
		found.resources = api.Resources{Memory: builtin.Memory}
		return found, err
	case name == scratchImage:
		return b.baseFrom(image.FromLayers(scratchImage, image.Config{}), "empty")
	case name != own && api.CheckName(name) == nil:
		if t := b.use(named(strings.TrimSuffix(name+api.OrgSeparator+org, api.OrgSeparator))); t != nil {
			return b.baseOf(t, "a template")
		}
	}
	source, err := b.findSource(name, b.Chunks.In(b.site.ID))
	if err != nil {
		return nil, err
	}
	work, err := os.MkdirTemp(b.work, "image-")
	if err != nil {
		return nil, err
	}
	opened, err := source.Open(b.ctx, work)
	if err != nil {
		return nil, err
	}
	found, err := b.baseFrom(opened, cmp.Or(opened.Digest[:min(len(opened.Digest), 19)], "a file"))
	if builtin != nil {
		found.resources = api.Resources{Memory: builtin.Memory}
	}
	return found, err
}

// baseOf takes over the caller's use of t.
func (b *build) baseOf(t *template, description string) (*base, error) {
	b.cleanups = append(b.cleanups, func() { b.release(t) })
	found := &base{imageID: t.ImageID, resources: t.Resources, template: t, Base: &recipe.Base{
		Description: description, ID: t.ID.String(), Config: t.Defaults.Config, Launch: t.Launch, Volumes: t.Defaults.Volumes,
		Dir: recipe.DefaultDir, Template: true, Baked: len(t.Spec.Init) > 0,
	}}
	_, err := b.mend(b.ctx, t, false)
	index, unread := cache.ReadIndex(t.dir)
	found.disks = func() (disks []disk, _ error) {
		for _, name := range t.diskFiles() {
			disks = append(disks, disk{filepath.Join(t.dir, name), index[name]})
		}
		return disks, nil
	}
	return found, errors.Join(err, unread)
}

func (b *build) baseFrom(opened *image.Image, description string) (*base, error) {
	found := &base{imageID: opened.ID, Base: &recipe.Base{Description: description, ID: opened.Digest, Config: opened.Config, Launch: opened.Launch}}
	found.disks = sync.OnceValues(func() ([]disk, error) {
		root, err := b.cachedDisk(store.SumOf("root", opened.ID), func(dir string) error {
			if b.shareRoot(opened.ID, dir) {
				return nil
			}
			return writeDisk(b.ctx, dir, opened.WriteRoot)
		})
		return []disk{root}, err
	})
	if found.ID != "" {
		return found, nil
	}
	disks, err := found.disks()
	found.ID = disks[0].Digest().String()
	return found, err
}

// shareRoot fills dir with the root of any template of its scope that has the same image.
func (b *build) shareRoot(imageID, dir string) bool {
	twin := b.use(func(t *template) bool {
		return t.site == b.site && t.ImageID == imageID && cache.IsSealed(t.diskPaths()[0])
	})
	if twin == nil {
		return false
	}
	defer b.release(twin)
	index, err := cache.ReadIndex(twin.dir)
	return err == nil && vmm.Link(twin.dir, dir, vmm.RootFile) == nil && cache.Index{vmm.RootFile: index[vmm.RootFile]}.Write(dir) == nil
}

// cachedDisk returns a root or an overlay, which fill puts in a folder unless the cache has it.
func (b *build) cachedDisk(key store.ID, fill func(dir string) error) (disk, error) {
	dir := filepath.Join(b.work, "disk-"+randomSuffix())
	if err := b.cacheOf(b.site).Fetch(b.ctx, key, dir, func() error { return fill(dir) }); err != nil {
		return disk{}, err
	}
	index, err := cache.ReadIndex(dir)
	return disk{filepath.Join(dir, vmm.RootFile), index[vmm.RootFile]}, err
}

func writeDisk(ctx context.Context, dir string, write func(ctx context.Context, path string) error) error {
	if err := write(ctx, filepath.Join(dir, vmm.RootFile)); err != nil {
		return err
	}
	return cache.WriteIndex(ctx, dir, vmm.RootFile)
}
