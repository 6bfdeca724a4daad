package template

import (
	"cmp"
	"context"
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

// base is the image, pack or template that a build stage starts from.
type base struct {
	*recipe.Base
	imageID   string
	resources api.Resources
	// docker says that Docker's daemon runs in sandboxes of the base.
	docker bool
	// disks returns the base's read-only disks. An image's root disk is made on the first call.
	disks func() ([]disk, error)
	// template is nil unless the base is a template.
	template *template
}

// disk is a read-only disk that stays at its path until the build ends.
type disk struct {
	path string
	store.File
}

// Base implements recipe.Resolver. It looks for the name among packs first, then templates, and then images in a registry.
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
	// Users had templates named dev before there was such a pack. So that name means a template first.
	reserved := name == recipe.Scratch || builtin != nil && name != pack.Dev
	if !reserved && !strings.HasPrefix(own, defaultPrefix) && name != own && api.CheckName(name) == nil {
		if t := b.use(named(strings.TrimSuffix(name+api.OrgSeparator+org, api.OrgSeparator))); t != nil {
			return b.templateBase(t, "a template")
		}
	}
	switch {
	case isDefault:
	case builtin != nil:
		return b.packBase(name)
	case name == recipe.Scratch:
		return b.imageBase(image.FromLayers(recipe.Scratch, image.Config{}), "empty")
	}
	source, err := b.findSource(name, b.Chunks.In(b.scope.ID))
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
	found, err := b.imageBase(opened, cmp.Or(opened.Digest[:min(len(opened.Digest), 19)], "a file"))
	if builtin != nil {
		found.resources, found.docker = builtin.Resources, builtin.Docker
	}
	return found, err
}

// packBase makes a base of a pack. A pack takes minutes to make, so it is built as its own template, which stays if a later step fails.
func (b *build) packBase(name string) (*base, error) {
	t, err := b.useDefault(b.ctx, name, api.Resources{})
	if err != nil {
		return nil, err
	}
	found, err := b.templateBase(t, "the built-in pack")
	found.resources = pack.Find(name).Resources
	return found, err
}

// templateBase makes a base of a template. It takes over the caller's reference to t.
func (b *build) templateBase(t *template, description string) (*base, error) {
	b.cleanups = append(b.cleanups, func() { b.release(t) })
	found := &base{imageID: t.ImageID, resources: t.Resources, docker: t.Defaults.Docker, template: t, Base: &recipe.Base{
		Description: description, ID: t.ID.String(), Config: t.Defaults.Config, Launch: t.Launch, Volumes: t.Defaults.Volumes,
		Dir: recipe.DefaultDir, IsTemplate: true, HasInitFiles: len(t.Spec.Init) > 0,
	}}
	if _, err := b.repair(b.ctx, t, false); err != nil {
		return found, err
	}
	index, err := cache.ReadIndex(t.dir)
	found.disks = func() (disks []disk, _ error) {
		for _, name := range t.diskFiles() {
			disks = append(disks, disk{filepath.Join(t.dir, name), index[name]})
		}
		return disks, nil
	}
	return found, err
}

// imageBase makes a base of an image. An image without a digest is identified by the content of its root disk.
func (b *build) imageBase(opened *image.Image, description string) (*base, error) {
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

// shareRoot links into dir the root disk of another template that has the same image and scope. It reports whether it did.
func (b *build) shareRoot(imageID, dir string) bool {
	other := b.use(func(t *template) bool {
		return t.scope == b.scope && t.ImageID == imageID && cache.IsSealed(t.diskPaths()[0])
	})
	if other == nil {
		return false
	}
	defer b.release(other)
	index, err := cache.ReadIndex(other.dir)
	return err == nil && vmm.Link(other.dir, dir, vmm.RootFile) == nil && cache.Index{vmm.RootFile: index[vmm.RootFile]}.Write(dir) == nil
}

// cachedDisk returns the root or overlay disk that is cached under key. On a miss, it calls fill to write the disk into a folder.
func (b *build) cachedDisk(key store.ID, fill func(dir string) error) (disk, error) {
	dir := filepath.Join(b.work, "disk-"+randomSuffix())
	if err := b.cacheOf(b.scope).Fetch(b.ctx, key, dir, func() error { return fill(dir) }); err != nil {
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
