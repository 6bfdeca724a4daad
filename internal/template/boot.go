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
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// anySize is that of the disks which a kernel boots with. It keeps that belief, and each filesystem knows its own size.
const anySize = 1 << 20

// Disks is what a guest starts with.
type Disks struct {
	Shape vmm.Shape
	// ReadOnly holds the paths of the root and its overlays.
	ReadOnly []string
	// Write makes a writable disk, as a raw image. If it is nil, they are empty.
	Write func(disk int, path string) error
}

// DisksOf returns those of a snapshot.
func DisksOf(from *snapshot.Snapshot) Disks {
	disks := Disks{Shape: from.Shape, Write: from.WriteDisk}
	for _, name := range from.Shape.ReadOnlyFiles() {
		disks.ReadOnly = append(disks.ReadOnly, from.Path(name))
	}
	return disks
}

// Put gives a folder the disks, under the names that they have in a snapshot.
func (d Disks) Put(ctx context.Context, dir string) (layers []vmm.Layer, err error) {
	for number, path := range d.ReadOnly {
		err = errors.Join(err, dirtree.Link(path, filepath.Join(dir, vmm.ReadOnlyFile(number))))
	}
	for disk, size := range d.Shape.DiskSizes() {
		layers = append(layers, vmm.FirstLayer(disk))
		if path := filepath.Join(dir, vmm.FirstLayer(disk).File()); d.Write != nil {
			err = errors.Join(err, d.Write(disk, path))
		} else {
			err = errors.Join(err, formatDisk(ctx, path, size), os.Chmod(path, 0o444))
		}
	}
	return layers, err
}

// Boot starts today's kernel and agent on these disks, in the new folder dir, whose scope the caller holds. It mounts no volume.
// The kernel has booted before, in a snapshot that is made once for each size.
func (s *Store) Boot(ctx context.Context, dir string, disks Disks, hostname string) (*vm.VM, error) {
	linux, err := kernel.Ensure(ctx, s.Home)
	if err != nil {
		return nil, err
	}
	blank := disks.Shape
	blank.DiskMiB = anySize
	for i := range len(blank.DiskSizes()) - 1 {
		blank.VolumesMiB[i] = anySize
	}
	software := snapshot.Guest{Kernel: linux.ID, Agent: s.Agent.id}
	kernels, key := s.cacheOf(s.Scopes.Node), store.SumOf("boot", software, s.Host.Platform(), blank, vmm.KernelArgs)
	attempt := func() (*vm.VM, error) {
		work, err := s.Scopes.Of(dir).Stage("boot-")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(work)
		booted := &snapshot.Snapshot{Platform: s.Host.Platform(), Guest: software, State: vmm.State{Shape: disks.Shape, Place: vmm.Place{Dir: work}}}
		cached := filepath.Join(s.Scopes.Node.Staging(), "booted-"+randomSuffix())
		defer os.RemoveAll(cached)
		if err := kernels.Fetch(ctx, key, cached, func() error { return s.bootKernel(ctx, linux, blank, software, cached) }); err != nil {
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
	if err := machine.Mount(ctx, disks.Shape.Overlays); err != nil {
		return nil, errors.Join(err, machine.Destroy(err))
	}
	return machine, nil
}

// bootKernel leaves in dir the memory and devices of a guest that has read no disk.
func (s *Store) bootKernel(ctx context.Context, linux *kernel.Kernel, shape vmm.Shape, software snapshot.Guest, dir string) error {
	progress.Printf(ctx, "Booting the kernel (%d vCPU, %s)", shape.CPUs, api.Mebibytes(shape.MemoryMiB))
	return s.Host.RetryStalledBoot(ctx, func(booting context.Context) error {
		work, err := s.Scopes.Node.Stage("kernel-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(work)
		empty := func(_ int, path string) error { return sparse.WriteFile(path, nil, anySize<<20) }
		disks := Disks{Shape: shape, ReadOnly: slices.Repeat([]string{filepath.Join(work, "empty")}, shape.Overlays+1), Write: empty}
		if err := empty(0, disks.ReadOnly[0]); err != nil {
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
		taken, err := os.MkdirTemp(work, "")
		if err == nil {
			_, _, err = machine.Snapshot(ctx, vmm.Place{Dir: taken, Flat: true})
		}
		if err == nil {
			err = vmm.Link(taken, dir, vmm.MemoryFile, vmm.DevicesFile)
		}
		return errors.Join(err, machine.Destroy(context.Canceled))
	})
}

func newDir(site *scope.Scope) string { return filepath.Join(site.VMs(), "build-"+randomSuffix()) }

func randomSuffix() string { return strings.ToLower(rand.Text()[:10]) }

// BootSpec makes, in the folder work, the files that boot these disks with this agent.
func (a Agent) BootSpec(ctx context.Context, linux *kernel.Kernel, disks Disks, work string) (vmm.BootSpec, error) {
	spec := vmm.BootSpec{Shape: disks.Shape, Kernel: linux.Image(), Initrd: filepath.Join(work, "initramfs"), Disks: work}
	initramfs, err := linux.Initramfs(a.program)
	if err != nil {
		return spec, err
	}
	_, err = disks.Put(ctx, work)
	return spec, errors.Join(err, sparse.WriteFile(spec.Initrd, initramfs, 0))
}
