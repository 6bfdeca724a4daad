package template

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// placeholderDiskMiB is the size of the empty disks that a kernel first boots with. Real disks replace them when the snapshot is restored.
// The kernel still reports this size then, which is harmless because each filesystem records its own size.
const placeholderDiskMiB = 1 << 20

// Disks describes the disks that a guest boots with.
type Disks struct {
	Shape vmm.Shape
	// ReadOnly holds the paths of the root and its overlays.
	ReadOnly []string
	// Modules is the path of the kernel's modules, if the shape has that disk. Store.Boot sets both, for the installed kernel.
	Modules string
	// Write writes one writable disk to path, as a raw image. If Write is nil, the writable disks are empty filesystems.
	Write func(disk int, path string) error
	// ForSandbox adds the mounts that a sandbox has and a build step must not see: see protocol.Mount.
	ForSandbox bool
}

// DisksOf returns the disks of a snapshot, without the modules of the snapshot's kernel.
func DisksOf(from *snapshot.Snapshot) Disks {
	disks := Disks{Shape: from.Shape, Write: from.WriteDisk}
	disks.Shape.Modules = false
	for _, name := range from.Shape.ImageFiles() {
		disks.ReadOnly = append(disks.ReadOnly, from.Path(name))
	}
	return disks
}

// Put links or writes the disks into dir, under the file names that a snapshot uses. It returns the writable disks' layers.
func (d Disks) Put(ctx context.Context, dir string) (layers []vmm.Layer, _ error) {
	for number, path := range d.ReadOnly {
		if err := dirtree.Link(path, filepath.Join(dir, vmm.ReadOnlyFile(number))); err != nil {
			return nil, err
		}
	}
	if d.Shape.Modules {
		if err := dirtree.Link(d.Modules, filepath.Join(dir, vmm.ModulesFile)); err != nil {
			return nil, err
		}
	}
	for disk, size := range d.Shape.DiskSizes() {
		layers = append(layers, vmm.FirstLayer(disk))
		if err := d.writeDisk(ctx, disk, size, filepath.Join(dir, vmm.FirstLayer(disk).File())); err != nil {
			return nil, err
		}
	}
	return layers, nil
}

func (d Disks) writeDisk(ctx context.Context, disk int, size int64, path string) error {
	if d.Write != nil {
		return d.Write(disk, path)
	}
	if err := formatDisk(ctx, path, size); err != nil {
		return err
	}
	return os.Chmod(path, 0o444)
}

// Boot starts a VM on these disks with the installed kernel and agent. It does not mount volumes.
// The VM's files go in the new folder dir, and the caller must hold that folder's scope.
// To save time, Boot restores a snapshot of a kernel that has already booted. That snapshot is made once for each VM size.
func (s *Store) Boot(ctx context.Context, dir string, disks Disks, hostname string) (*vm.VM, error) {
	linux, err := kernel.Ensure(ctx, s.Home)
	if err != nil {
		return nil, err
	}
	modulesDir := filepath.Join(s.Scopes.Node.Staging(), "modules-"+randomSuffix())
	defer os.RemoveAll(modulesDir)
	disks.Shape.Modules = linux.HasModulesDisk()
	if disks.Shape.Modules {
		if disks.Modules, err = s.linkableModules(ctx, linux, modulesDir); err != nil {
			return nil, err
		}
	}
	bootShape := disks.Shape
	bootShape.DiskMiB = placeholderDiskMiB
	for i := range len(bootShape.DiskSizes()) - 1 {
		bootShape.VolumesMiB[i] = placeholderDiskMiB
	}
	software := snapshot.Guest{Kernel: linux.ID, Agent: s.Agent.id}
	kernels, key := s.cacheOf(s.Scopes.Node), store.SumOf("boot", software, s.Host.Platform(), bootShape, vmm.KernelArgs)
	attempt := func() (*vm.VM, error) {
		work, err := s.Scopes.Of(dir).Stage("boot-")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(work)
		booted := &snapshot.Snapshot{Platform: s.Host.Platform(), Guest: software, State: vmm.State{Shape: disks.Shape, Place: vmm.Place{Dir: work}}}
		cached := filepath.Join(s.Scopes.Node.Staging(), "booted-"+randomSuffix())
		defer os.RemoveAll(cached)
		if err := kernels.Fetch(ctx, key, cached, func() error { return s.bootKernel(ctx, linux, bootShape, software, cached) }); err != nil {
			return nil, err
		} else if err := vmm.Link(cached, work, vmm.MemoryFile, vmm.DevicesFile); err != nil {
			return nil, err
		}
		if booted.Layers, err = disks.Put(ctx, booted.Dir); err != nil {
			return nil, err
		}
		return s.Host.Restore(ctx, dir, booted, guest.Identity{Hostname: hostname})
	}
	machine, err := attempt()
	if api.HasCode(err, api.CodeIncompatibleSnapshot) || vm.Crashed(err) {
		kernels.Drop(key)
		machine, err = attempt()
	}
	if err != nil {
		return nil, err
	}
	if err := machine.Mount(ctx, protocol.Mount{Overlays: disks.Shape.Overlays, Modules: disks.Shape.Modules, ForSandbox: disks.ForSandbox}); err != nil {
		return nil, errors.Join(err, machine.Destroy(err))
	}
	return machine, nil
}

// linkableModules returns a path of the kernel's disk of modules that any scope can link to. It may create the folder dir.
// An encrypted scope can link only to another scope's files, so the node's scope then keeps a copy.
func (s *Store) linkableModules(ctx context.Context, linux *kernel.Kernel, dir string) (string, error) {
	if !s.Scopes.Encrypted() {
		return linux.ModulesDisk(), nil
	}
	index, err := cache.ReadIndex(s.Home.Kernel())
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, vmm.ModulesFile)
	return path, s.cacheOf(s.Scopes.Node).Fetch(ctx, store.SumOf("modules", index), dir, func() error {
		copied, err := sparse.Clone(path, linux.ModulesDisk())
		if err != nil {
			return err
		}
		return errors.Join(copied.Chmod(0o444), copied.Close(), index.Write(dir))
	})
}

// bootKernel boots a guest on placeholder disks, and saves its memory and devices in dir before it has read any disk.
func (s *Store) bootKernel(ctx context.Context, linux *kernel.Kernel, shape vmm.Shape, software snapshot.Guest, dir string) error {
	progress.Printf(ctx, "Booting the kernel (%d vCPU, %s)", shape.CPUs, api.Mebibytes(shape.MemoryMiB))
	return s.Host.RetryStalledBoot(ctx, func(booting context.Context) error {
		work, err := s.Scopes.Node.Stage("kernel-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(work)
		empty := func(_ int, path string) error { return sparse.WriteFile(path, nil, placeholderDiskMiB<<20) }
		placeholder := filepath.Join(work, "empty")
		disks := Disks{Shape: shape, ReadOnly: slices.Repeat([]string{placeholder}, shape.Overlays+1), Modules: placeholder, Write: empty}
		if err := empty(0, placeholder); err != nil {
			return err
		}
		spec, err := s.Agent.BootSpec(ctx, linux, disks, work)
		if err != nil {
			return err
		}
		machine, err := s.Host.Boot(booting, newDir(s.Scopes.Node), spec, software, "")
		if err != nil {
			return err
		}
		snap, err := os.MkdirTemp(work, "")
		if err == nil {
			_, _, err = machine.Snapshot(ctx, vmm.Place{Dir: snap, Flat: true})
		}
		if err == nil {
			err = vmm.Link(snap, dir, vmm.MemoryFile, vmm.DevicesFile)
		}
		return errors.Join(err, machine.Destroy(context.Canceled))
	})
}

func newDir(scope *scope.Scope) string { return filepath.Join(scope.VMs(), "build-"+randomSuffix()) }

func randomSuffix() string { return strings.ToLower(rand.Text()[:10]) }

// BootSpec writes the disks and an initramfs with this agent into the folder work, and returns the spec that boots them.
func (a Agent) BootSpec(ctx context.Context, linux *kernel.Kernel, disks Disks, work string) (vmm.BootSpec, error) {
	spec := vmm.BootSpec{Shape: disks.Shape, Kernel: linux.Image(), Initrd: filepath.Join(work, "initramfs"), Disks: work}
	initramfs, err := linux.Initramfs(a.program)
	if err != nil {
		return spec, err
	}
	if _, err := disks.Put(ctx, work); err != nil {
		return spec, err
	}
	return spec, sparse.WriteFile(spec.Initrd, initramfs, 0)
}
