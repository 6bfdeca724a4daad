package template

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// bake boots a template's disks, runs its stack, its init lines and its start command, and leaves a snapshot in the new folder dir.
// It returns the argv prefix that runs source code in the guest (see Defaults.Interpreter).
func (s *Store) bake(ctx context.Context, t *template, shape vmm.Shape, dir string) (interpreter []string, err error) {
	policy, err := s.buildPolicy(t.Spec.Network)
	if err != nil {
		return nil, err
	}
	work, err := t.scope.Stage("bake-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	resumed, done := s.resumeInit(ctx, t, shape, filepath.Join(work, "cached"))
	p := provisioner{guest: resumed, home: s.Home, defaults: t.Defaults}
	if p.guest == nil {
		progress.Printf(ctx, "Booting %s (%d vCPU, %s)", t.Base, shape.CPUs, api.Mebibytes(shape.MemoryMiB))
		if p.guest, err = s.Boot(ctx, newDir(t.scope), Disks{Shape: shape, ReadOnly: t.diskPaths(), ForSandbox: true}, ""); err != nil {
			return nil, err
		}
	}
	defer func() { err = errors.Join(err, p.guest.Destroy(context.Canceled)) }()
	p.guest.Allow(policy, nil)
	if done == 0 {
		if err = p.prepare(ctx, work); err == nil {
			err = p.startStack(ctx, t)
		}
	}
	for index := done; index < len(t.Spec.Init) && err == nil; index++ {
		step := t.initStep(index)
		progress.Printf(ctx, "Running %s: %s", step.Name(), step)
		if err = p.runStep(ctx, step, p.defaults.Command(stepTimeout, Shell, "-c", t.Spec.Init[index])); err == nil {
			err = cacheInit(ctx, p.guest, s.cacheOf(t.scope), s.initKey(t, shape, index+1), work)
		}
	}
	if err == nil {
		interpreter, err = p.finish(ctx, t)
	}
	if err != nil {
		return nil, err
	}
	progress.Printf(ctx, "Taking the snapshot")
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	snap, _, err := p.guest.Checkpoint(ctx, vmm.Place{Dir: dir, Flat: true})
	if err != nil {
		return nil, err
	}
	return interpreter, s.indexSnapshot(ctx, snap)
}

// indexSnapshot writes the chunk index of a template's snapshot. It does not read the disk of modules if the kernel's index describes that disk.
func (s *Store) indexSnapshot(ctx context.Context, snap *snapshot.Snapshot) error {
	ofKernel, _ := cache.ReadIndex(s.Home.Kernel()) // without this index, every file is read
	index := cache.Index{}
	for _, name := range snap.OwnFiles() {
		if file, known := ofKernel[name]; known && sameFile(snap.Path(name), filepath.Join(s.Home.Kernel(), name)) && cache.IsSealed(snap.Path(name)) {
			index[name] = file
		} else if err := index.Add(ctx, snap.Dir, name); err != nil {
			return err
		}
	}
	return index.Write(snap.Dir)
}

func (t *template) initStep(index int) *recipe.Step {
	return &recipe.Step{Index: index, Kind: "init", Text: "INIT " + t.Spec.Init[index]}
}

// initKey returns the cache key for the state after the given number of init lines.
// That state is a whole snapshot, not just files, because init lines may leave processes running.
func (s *Store) initKey(t *template, shape vmm.Shape, lines int) store.ID {
	linux, _ := kernel.Installed(s.Home)
	linux = cmp.Or(linux, &kernel.Kernel{})
	shape.Overlays = 0 // the template's ID already covers the overlays
	shape.Modules = linux.HasModulesDisk()
	return store.SumOf("init", t.ID, t.Salt, t.Defaults.Config, t.Defaults.Volumes, networkKey(t.Name, t.Spec.Network), t.Spec.Init[:lines], t.Stack,
		shape, s.Host.Platform(), linux.ID, s.Agent.id)
}

// cachedInitLines returns how many of t's init lines can be skipped, because the cache has a snapshot taken after them.
func (s *Store) cachedInitLines(t *template, shape vmm.Shape) (lines int) {
	for lines = len(t.Spec.Init); lines > 0 && !s.cacheOf(t.scope).Has(s.initKey(t, shape, lines)); {
		lines--
	}
	return lines
}

// resumeInit restores the latest cached snapshot of t's init lines. It returns the VM and the number of lines that have run.
// The VM is nil if the cache has no usable snapshot.
func (s *Store) resumeInit(ctx context.Context, t *template, shape vmm.Shape, dir string) (*vm.VM, int) {
	done := s.cachedInitLines(t, shape)
	if done == 0 || !s.cacheOf(t.scope).Get(s.initKey(t, shape, done), dir) {
		return nil, 0
	}
	cached, err := snapshot.Open(dir)
	if err != nil || !cached.Shape.SameSize(shape) || slices.ContainsFunc(t.diskFiles(), func(name string) bool { return !sameFile(cached.Path(name), filepath.Join(t.dir, name)) }) {
		return nil, 0
	}
	machine, err := s.Host.Restore(ctx, newDir(t.scope), cached, guest.Identity{})
	if err != nil {
		return nil, 0
	}
	return machine, done
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// cacheInit snapshots a VM after an init line, and caches the snapshot under key.
func cacheInit(ctx context.Context, machine *vm.VM, into cache.Cache, key store.ID, work string) error {
	dir, err := os.MkdirTemp(work, "init-")
	if err == nil {
		_, _, err = machine.Checkpoint(ctx, vmm.Place{Dir: dir})
	}
	if err != nil {
		return err
	}
	return into.Put(key, dir)
}
