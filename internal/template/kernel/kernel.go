// Package kernel provides the guest kernel that templates boot. It finds a distribution's stock kernel,
// and keeps it in the state folder as an uncompressed image with the modules that a guest needs to boot, and a disk of all its modules.
package kernel

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

const (
	recordFile    = "kernel.json"
	recordVersion = 1
	imageFile     = "vmlinux"
)

// Kernel is an installed guest kernel.
type Kernel struct {
	Version int    `json:"version"`
	Release string `json:"release"`
	// ID is the release followed by a digest of the image.
	ID string `json:"id"`
	// Origin says where the kernel came from: a package, this host, or a path.
	Origin string `json:"origin"`
	// Modules lists the file names of the modules that a guest needs to boot, in the order in which they load.
	Modules []string `json:"modules"`
	// Balloon records whether the kernel has the balloon driver. It is nil if an older mitos installed the kernel without checking.
	Balloon *bool `json:"balloon,omitempty"`
	// AllModules records whether the kernel has a disk of its modules. It is nil if an older mitos installed the kernel, and made no such disk.
	AllModules *bool `json:"all_modules,omitempty"`

	dir string
}

// Image returns the path of the uncompressed ELF image.
func (k *Kernel) Image() string { return filepath.Join(k.dir, imageFile) }

// HasModulesDisk reports whether guests of this kernel can load modules.
func (k *Kernel) HasModulesDisk() bool { return k.AllModules != nil && *k.AllModules }

// ModulesDisk returns the path of the disk of modules.
func (k *Kernel) ModulesDisk() string { return filepath.Join(k.dir, vmm.ModulesFile) }

// Installed returns the kernel in use, or fs.ErrNotExist.
func Installed(state home.Dir) (*Kernel, error) {
	k := &Kernel{dir: state.Kernel()}
	if err := jsonfile.Read(filepath.Join(k.dir, recordFile), recordVersion, k); err != nil {
		return nil, err
	}
	_, err := os.Stat(k.Image())
	return k, err
}

// Ensure returns the installed kernel. If none is installed, it installs the distribution's cloud kernel, or else the host's kernel.
func Ensure(ctx context.Context, state home.Dir) (*Kernel, error) {
	return withLock(ctx, state, func(work string) (*Kernel, error) {
		if k, err := Installed(state); err == nil && !k.isComplete(ctx) {
			return complete(ctx, state, k, work)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return k, err
		}
		var failures error
		for _, find := range []func(context.Context, string) (Source, error){fromDistribution, fromHost} {
			source, err := find(ctx, work)
			if err == nil {
				if err = install(ctx, state, source, work); err == nil {
					return Installed(state)
				}
			}
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			failures = errors.Join(failures, err)
		}
		return nil, api.NewError(api.CodeSetupFailed, "no guest kernel was found", failures.Error(),
			"Run `mitos setup --guest-files FILE`, with the mitos-guest package that `make dist` builds. "+
				"Or run `mitos setup --kernel VMLINUZ --modules DIR`, with an x86-64 kernel from 5.14 on that has virtio_mmio.")
	})
}

// Install replaces the installed kernel with one that the user gave.
func Install(ctx context.Context, state home.Dir, source Source) (*Kernel, error) {
	return withLock(ctx, state, func(work string) (*Kernel, error) {
		if err := install(ctx, state, source, work); err != nil {
			return nil, api.Invalid("kernel", err.Error(),
				"Give an x86-64 vmlinuz or vmlinux from 5.14 on, and give its folder under /lib/modules with --modules.")
		}
		return Installed(state)
	})
}

// withLock runs job while it holds the state folder's kernel lock, and gives job an empty working folder.
func withLock(ctx context.Context, state home.Dir, job func(work string) (*Kernel, error)) (*Kernel, error) {
	lock, err := state.Lock(ctx, "kernel")
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	work := state.Kernel() + ".new"
	defer os.RemoveAll(work)
	if err := os.RemoveAll(work); err != nil {
		return nil, err
	}
	if err := os.Mkdir(work, 0o700); err != nil {
		return nil, err
	}
	return job(work)
}

func install(ctx context.Context, state home.Dir, source Source, work string) error {
	parts, err := source.Read(append(requiredModules(), balloonModule)...)
	hasBalloon := err == nil
	if errors.Is(err, errNoModule) {
		parts, err = source.Read(requiredModules()...)
	}
	if err != nil {
		return err
	}
	image, release := parts.Image, parts.Release
	staged, err := os.MkdirTemp(work, "")
	if err != nil {
		return err
	}
	k := Kernel{Version: recordVersion, Release: release, ID: parts.id(), Origin: source.Origin, Balloon: &hasBalloon}
	if err := sparse.WriteFile(filepath.Join(staged, imageFile), image, 0); err != nil {
		return err
	}
	for _, module := range parts.Modules {
		k.Modules = append(k.Modules, module.Name+".ko")
		if err := os.WriteFile(filepath.Join(staged, module.Name+".ko"), module.Code, 0o444); err != nil {
			return err
		}
	}
	modules := source.modulesDir(release)
	k.AllModules = new(modules != "")
	if modules != "" {
		if err := writeModulesDisk(ctx, modules, release, staged); err != nil {
			return err
		}
	}
	if err := jsonfile.Write(filepath.Join(staged, recordFile), k); err != nil {
		return err
	}
	progress.Printf(ctx, "Guest kernel: Linux %s, from %s", release, source.Origin)
	return dirtree.Publish(staged, state.Kernel())
}
