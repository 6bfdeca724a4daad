package kernel

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/util/jsonfile"
)

// balloonModule lets a guest return the memory that it frees to the host. It is optional.
const balloonModule = "virtio_balloon"

// isComplete reports whether the kernel has every part that mitos would install today, or is known not to offer that part.
// A damaged disk of modules counts as missing. The disk is read only if it may have been written to.
func (k *Kernel) isComplete(ctx context.Context) bool {
	if !k.HasModulesDisk() {
		return k.Balloon != nil && k.AllModules != nil
	}
	index, err := cache.ReadIndex(k.dir)
	if err != nil {
		return false
	}
	damaged, err := index.Damaged(ctx, k.dir, false)
	return err == nil && len(damaged) == 0
}

// RetryModules tries again to get the modules of an installed kernel that has no disk of modules. It does nothing for any other kernel.
func RetryModules(ctx context.Context, state home.Dir) error {
	_, err := withLock(ctx, state, func(work string) (*Kernel, error) {
		if k, err := Installed(state); err == nil && !k.HasModulesDisk() {
			return complete(ctx, state, k, work)
		}
		return nil, nil
	})
	return err
}

// complete installs a kernel again, so that it gets its missing parts: the balloon's module and the disk of modules.
// It does so only if the kernel's origin still offers exactly the same kernel, and otherwise records that the parts are missing.
// A different kernel would cause every template to be rebuilt, and init lines may not give the same result twice.
func complete(ctx context.Context, state home.Dir, installed *Kernel, work string) (*Kernel, error) {
	if source, err := findAgain(ctx, installed, work); err == nil {
		if parts, err := source.Read(); err == nil && parts.id() == installed.ID && install(ctx, state, source, work) == nil {
			return Installed(state)
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if installed.Balloon == nil {
		installed.Balloon = new(false)
	}
	installed.AllModules = new(false)
	if err := os.RemoveAll(installed.ModulesDisk()); err != nil {
		return nil, err
	}
	return installed, jsonfile.Write(filepath.Join(installed.dir, recordFile), installed)
}

// findAgain returns the kernel of an installed kernel's release, from the same origin.
func findAgain(ctx context.Context, installed *Kernel, work string) (Source, error) {
	switch {
	case strings.HasPrefix(installed.Origin, packageOrigin):
		index, err := updateIndex(ctx, work)
		if err != nil {
			return Source{}, err
		}
		return fromRelease(ctx, index, installed, filepath.Join(work, "root"))
	case installed.Origin == hostOrigin:
		return hostRelease(installed.Release)
	}
	return Source{Image: installed.Origin, Origin: installed.Origin}, nil
}

// fromRelease unpacks into root the package of an installed kernel's release. A mirror keeps that package for a while after a newer release.
func fromRelease(ctx context.Context, index *apt.Index, installed *Kernel, root string) (Source, error) {
	name := "linux-image-" + installed.Release
	if err := index.Extract(ctx, name, root); err != nil {
		return Source{}, err
	}
	source := Source{Image: filepath.Join(root, "boot", "vmlinuz-"+installed.Release), Origin: installed.Origin}
	return source, extractParts(ctx, index, name, root, map[string]bool{})
}
