package machine

import (
	"context"
	"errors"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/guestapi"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// localMachine implements Machine with a real VM. The embedded VM has the methods that need no adapting.
type localMachine struct {
	*vm.VM
	interpreters *interpreter.Set
	family       *scope.Scope
	residency    *residency

	// ending keeps Stop, which writes into the VM's folder, from overlapping Destroy, which removes the folder.
	ending    sync.Mutex
	destroyed bool
}

// wrap turns the result of starting a VM into a Machine.
func (h *LocalHost) wrap(started *vm.VM, err error) (Machine, error) {
	if err != nil {
		return nil, err
	}
	return &localMachine{VM: started, interpreters: interpreter.New(started.Client), family: h.Scopes.Of(started.Dir), residency: &h.residency}, nil
}

func (m *localMachine) Dir() string              { return m.VM.Dir }
func (m *localMachine) Platform() vmm.Platform   { return m.VM.Platform }
func (m *localMachine) Software() snapshot.Guest { return m.VM.Guest }
func (m *localMachine) Exited() <-chan struct{}  { return m.Machine.Exited() }
func (m *localMachine) NetworkFailure() error    { return m.NoNetwork }

func (m *localMachine) Stop(cause error) error {
	m.ending.Lock()
	defer m.ending.Unlock()
	if m.destroyed {
		return nil
	}
	return m.VM.Stop(cause)
}

func (m *localMachine) Destroy(cause error) error {
	m.ending.Lock()
	defer m.ending.Unlock()
	m.destroyed = true
	return errors.Join(m.VM.Destroy(cause), m.family.Tidy())
}

func (m *localMachine) Confine(allowed egress.Policy, secrets secret.Set) {
	m.Allow(allowed, secrets.Broker())
	m.RedactWith(secrets.Redact)
	if secrets.InGuest() {
		m.Machine.MarkSecret()
	}
}

func (m *localMachine) UniqueMemory() (int64, error) { return m.Machine.UniqueMemory() }
func (m *localMachine) GuestMemory() (int64, error)  { return m.Machine.GuestMemory() }

func (m *localMachine) SharedMemory(maxAge time.Duration) map[FileID]int64 {
	return m.residency.measure(m.MappedFiles(), maxAge)
}

func (m *localMachine) Guest(settings Settings) service.Guest {
	return guestapi.New(m.Client, m.interpreters, guestapi.Sandbox{Defaults: settings.Defaults, Variables: settings.Variables(), Secrets: settings.Secrets})
}

// Exercise makes the host map the pages that these operations touch. Under emulation it also makes QEMU translate their code.
func (m *localMachine) Exercise(ctx context.Context, defaults template.Defaults) error {
	if err := defaults.WarmInterpreter(ctx, m.interpreters); err != nil {
		return err
	}
	for _, argv := range [][]string{{template.Shell, "-c", "echo"}, {"/bin/true"}, {"/bin/true"}} {
		_, err := m.Run(ctx, defaults.Command(time.Minute, argv...), func(api.Event) error { return nil })
		if err != nil && !api.HasCode(err, api.CodeLaunchFailed) { // an image need not have these programs
			return err
		}
	}
	_, err := m.WhileFrozen(ctx, false, func() error { return nil })
	return errors.Join(err, ctx.Err())
}

func (m *localMachine) StopStartCommand(ctx context.Context, defaults template.Defaults) {
	defaults.StopStartCommand(ctx, m.Client)
}

func (m *localMachine) RefreshInterpreters(ctx context.Context, settings Settings) error {
	if !interpreter.HasStartupVariable(settings.Variables()) {
		return nil
	}
	return m.interpreters.Reset(ctx, api.CodeContext{})
}

func (m *localMachine) DeliverSecrets(ctx context.Context, settings Settings) error {
	return settings.Secrets.Deliver(ctx, m.Client, settings.Defaults.User)
}
