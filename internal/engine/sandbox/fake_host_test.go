package sandbox

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

var (
	fakeShape = vmm.Shape{CPUs: 1, MemoryMiB: 512, DiskMiB: 1024}
	diskFile  = vmm.FirstLayer(0).File()
)

// fakeHost implements machine.Host.
type fakeHost struct{ *world }

func (fakeHost) SavedConsole(string) []byte { return nil }

func (h fakeHost) Offers(api.Isolation) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failures["offer isolation"]
}

func (h fakeHost) Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity, _ string) (machine.Machine, error) {
	prestarted, err := h.startVMM("restore")
	if err != nil {
		return nil, err
	}
	return fakePrestarted{prestarted}.Restore(ctx, from, as)
}

func (h fakeHost) Boot(_ context.Context, disks *snapshot.Snapshot, _ string, _ machine.Settings) (machine.Machine, error) {
	booted, err := h.startVMM("boot")
	if err != nil {
		return nil, err
	}
	return booted, h.step("load", func() error { return vmm.Link(disks.Dir, booted.dir, diskFile) })
}

func (h fakeHost) Prestart(context.Context, machine.Kind) (machine.Prestarted, error) {
	started, err := h.startVMM("prestart")
	return fakePrestarted{started}, err
}

func (h fakeHost) startVMM(kind string) (*fakeMachine, error) {
	started := &fakeMachine{world: h.world, dir: filepath.Join(h.home.VMs(), service.SandboxIDPrefix+machine.RandomID())}
	started.vmm = &fakeVMM{exited: make(chan struct{})}
	return started, h.step(kind, func() error {
		h.vmms[filepath.Base(started.dir)] = started.vmm
		return os.Mkdir(started.dir, 0o700)
	})
}

func (h fakeHost) Adopt(dir string, _ vmm.Platform, _ snapshot.Guest) (machine.Machine, error) {
	if !h.runs(dir) {
		return nil, vm.ErrGone
	}
	adopted := &fakeMachine{world: h.world, dir: dir}
	return adopted, h.step("adopt", func() error {
		adopted.vmm = h.vmms[filepath.Base(dir)]
		return nil
	})
}

func (h fakeHost) Stop(dir string) error {
	return h.step("stop", func() error {
		h.endVMM(dir)
		return nil
	})
}

func (h fakeHost) Reclaim(dir string) error {
	if err := h.Stop(dir); err != nil {
		return err
	}
	return h.step("remove folder", func() error { return os.RemoveAll(dir) })
}

func (h fakeHost) LinkDisks(dir string, _ vmm.Shape, into string) (*snapshot.Snapshot, error) {
	if h.runs(dir) {
		return nil, errors.New("the disks are still being written")
	}
	return &snapshot.Snapshot{State: vmm.State{Place: vmm.Place{Dir: into}}}, vmm.Link(dir, into, diskFile)
}

// fakePrestarted implements machine.Prestarted.
type fakePrestarted struct{ machine *fakeMachine }

func (p fakePrestarted) Fits(machine.Kind) bool { return !machine.HasExited(p.machine) }
func (p fakePrestarted) Destroy() error         { return p.machine.Destroy(nil) }

func (p fakePrestarted) Restore(_ context.Context, from *snapshot.Snapshot, _ guest.Identity) (machine.Machine, error) {
	m := p.machine
	m.world.useCPU(m.world.restoreTime)
	err := m.world.step("load", func() error {
		memory, err := os.ReadFile(from.Path(vmm.MemoryFile))
		if err != nil {
			return err
		}
		m.vmm.memory = string(memory)
		return vmm.Link(from.Dir, m.dir, diskFile)
	})
	if err != nil {
		return nil, errors.Join(err, p.Destroy())
	}
	return m, nil
}

// writeSnapshot makes an empty folder a real snapshot, whose memory and disk are two texts.
func writeSnapshot(into vmm.Place, memory, disk string) (*snapshot.Snapshot, error) {
	for name, content := range map[string]string{vmm.MemoryFile: memory, diskFile: disk, vmm.DevicesFile: "", vmm.RootFile: ""} {
		if err := os.WriteFile(into.Path(name), []byte(content), 0o600); err != nil {
			return nil, err
		}
	}
	return snapshot.Seal(vmm.State{Place: into, Shape: fakeShape, Layers: []vmm.Layer{vmm.FirstLayer(0)}}, vmm.Platform{}, snapshot.Guest{})
}

// fakeTemplates implements machine.Templates. Every name has a template, and all templates share one empty snapshot.
type fakeTemplates struct {
	*world
	empty *snapshot.Snapshot
}

func (fakeTemplates) Exists(string) bool { return true }

func (f fakeTemplates) With(ctx context.Context, source api.PoolSpec, use func(machine.Template) error) error {
	f.mu.Lock()
	builtAt := f.buildsEndAt[source.Template]
	f.mu.Unlock()
	if time.Until(builtAt) > 0 {
		select {
		case <-time.After(time.Until(builtAt)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	built := *f.empty
	built.CreatedAt = builtAt
	return use(machine.Template{Name: source.Template, Image: source.Image, Snapshot: &built})
}

// rebuild gives a template a new snapshot, which takes a time to build.
func (w *world) rebuild(template string, duration time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.buildsEndAt[template] = time.Now().Add(duration)
}
