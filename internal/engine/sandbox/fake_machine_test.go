package sandbox

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const consoleText = "what the guest printed"

// fakeMachine implements machine.Machine. Its guest has one text in its memory and one on its disk.
type fakeMachine struct {
	world *world
	dir   string
	vmm   *fakeVMM

	// These record what the engine has asked of the VM.
	exercised, hasSecrets, stopped, detached atomic.Bool
	allowed                                  atomic.Pointer[egress.Policy]
}

func (m *fakeMachine) Dir() string                                         { return m.dir }
func (m *fakeMachine) Platform() vmm.Platform                              { return vmm.Platform{} }
func (m *fakeMachine) Software() snapshot.Guest                            { return snapshot.Guest{} }
func (m *fakeMachine) Console() []byte                                     { return nil }
func (m *fakeMachine) StallError() error                                   { return nil }
func (m *fakeMachine) Exited() <-chan struct{}                             { return m.vmm.exited }
func (m *fakeMachine) Destroy(error) error                                 { return fakeHost{m.world}.Reclaim(m.dir) }
func (m *fakeMachine) Denials() []api.Denial                               { return nil }
func (m *fakeMachine) NetworkFailure() error                               { return nil }
func (m *fakeMachine) UniqueMemory() (int64, error)                        { return 0, nil }
func (m *fakeMachine) GuestMemory() (int64, error)                         { return 0, nil }
func (m *fakeMachine) SharedMemory(time.Duration) map[machine.FileID]int64 { return nil }
func (m *fakeMachine) Guest(machine.Settings) service.Guest                { return fakeGuest{machine: m} }

func (m *fakeMachine) Detach(error)                                { m.detached.Store(true) }
func (m *fakeMachine) Confine(allowed egress.Policy, _ secret.Set) { m.allowed.Store(&allowed) }

func (m *fakeMachine) Stop(error) error {
	m.stopped.Store(true)
	return fakeHost{m.world}.Stop(m.dir)
}

func (m *fakeMachine) LossError() *api.Error {
	return api.NewError(api.CodeSandboxLost, "the VM has ended", "its console ends: "+consoleText, "")
}

// inGuest is a step that fails once the VMM has ended.
func (m *fakeMachine) inGuest(kind string, effect func() error) error {
	return m.world.step(kind, func() error {
		if machine.HasExited(m) {
			return m.LossError()
		}
		return effect()
	})
}

func noEffect() error { return nil }

func (m *fakeMachine) FlushDisks() error { return m.inGuest("flush", noEffect) }

func (m *fakeMachine) RefreshInterpreters(context.Context, machine.Settings) error { return nil }

func (m *fakeMachine) DeliverSecrets(context.Context, machine.Settings) error {
	m.world.useCPU(m.world.handOverTime)
	m.hasSecrets.Store(true)
	return m.inGuest("deliver secrets", noEffect)
}

func (m *fakeMachine) Exercise(context.Context, template.Defaults) error {
	m.world.useCPU(m.world.exerciseTime)
	m.exercised.Store(true)
	return nil
}

func (m *fakeMachine) StopStartCommand(context.Context, template.Defaults) {}

func (m *fakeMachine) Snapshot(_ context.Context, into vmm.Place) (taken *snapshot.Snapshot, _ time.Duration, _ error) {
	time.Sleep(m.world.snapshotTime)
	err := m.inGuest("snapshot", func() (err error) {
		taken, err = writeSnapshot(into, m.vmm.memory, readDisk(m.dir))
		return err
	})
	return taken, time.Millisecond, err
}

func (m *fakeMachine) Checkpoint(ctx context.Context, into vmm.Place) (*snapshot.Snapshot, time.Duration, error) {
	return m.Snapshot(ctx, into)
}

func (m *fakeMachine) Suspend(ctx context.Context, into vmm.Place, keep func(*snapshot.Snapshot) error) error {
	taken, _, err := m.Snapshot(ctx, into)
	if err != nil {
		return err
	}
	return keep(taken)
}

func (m *fakeMachine) LoadWorkspace(_ context.Context, _ machine.Settings, export func(io.Writer) error) (string, error) {
	if export == nil {
		return "mark", nil
	}
	var files strings.Builder
	if err := export(&files); err != nil {
		return "", err
	}
	return "mark", m.inGuest("load workspace", func() error { return writeDisk(m.dir, files.String()) })
}

// CollectEdits leaves the disk's text where fakeWorkspaces.Commit looks for it.
func (m *fakeMachine) CollectEdits(_ context.Context, edits machine.Edits, _ *filetree.Builder) error {
	return m.inGuest("collect edits", func() error {
		if m.world.commitsKillGuests {
			m.world.endVMM(m.dir)
			return m.LossError()
		}
		m.world.drafts[edits.Mark] = readDisk(m.dir)
		return nil
	})
}

func readDisk(dir string) string {
	text, err := os.ReadFile(filepath.Join(dir, diskFile))
	if err != nil {
		return "no disk: " + err.Error()
	}
	return string(text)
}

// writeDisk replaces the disk's file, which may be a link to a snapshot's.
func writeDisk(dir, text string) error {
	path := filepath.Join(dir, diskFile)
	if err := os.Remove(path); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o600)
}

// fakeGuest has one command, which puts its text into the guest's memory and onto its disk.
type fakeGuest struct {
	service.Guest
	machine *fakeMachine
}

func (g fakeGuest) Run(_ context.Context, request api.StreamRequest, _ func(api.Event) error) (api.Exit, error) {
	return api.Exit{}, g.machine.inGuest("run", func() error {
		g.machine.vmm.memory = request.Command
		return writeDisk(g.machine.dir, request.Command)
	})
}
