// Package vm joins a machine to the agent inside it. A VM that it returns has completed its handshake.
package vm

import (
	"sync"
	"sync/atomic"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/internal/vmm/ram"
)

// VM is a running guest, and the folder that holds it.
type VM struct {
	*guest.Client
	Machine  vmm.Machine
	Dir      string
	Platform vmm.Platform
	Guest    snapshot.Guest
	// NoNetwork says why Allow can open nothing.
	NoNetwork error
	// MappedFiles returns the paths of the memory files that the VM shares with others.
	MappedFiles func() []string

	proxy *egress.Proxy
	// redact takes secrets out of the console.
	redact atomic.Pointer[func(string) string]

	// capturing is held by a snapshot, which makes files in Dir.
	capturing sync.Mutex
	// unsettled means that a snapshot may have been left half done. It belongs to that lock.
	unsettled bool

	// stalled means that the guest waits for room on the host's disk.
	stalled atomic.Bool

	done   chan struct{}
	finish func()
}

func newVM(machine vmm.Machine, client *guest.Client, dir string, platform vmm.Platform, software snapshot.Guest) *VM {
	v := &VM{Client: client, Machine: machine, Dir: dir, Platform: platform, Guest: software, done: make(chan struct{})}
	v.MappedFiles = sync.OnceValue(func() []string { return ram.MappedFiles(dir) })
	v.finish = sync.OnceFunc(func() {
		if close(v.done); v.proxy != nil {
			v.proxy.Close()
		}
	})
	go func() {
		select {
		case <-machine.Exited():
			client.Close(v.Loss())
		case <-v.done:
		}
	}()
	go v.rideOutFullDisks()
	return v
}

// Allow says what the guest may reach. Until the first call, its connections wait.
func (v *VM) Allow(policy egress.Policy, broker *egress.Broker) {
	if v.proxy != nil {
		v.proxy.Allow(policy, broker)
	}
}

// Denials lists what the guest has tried to reach in vain.
func (v *VM) Denials() []api.Denial {
	if v.proxy == nil {
		return nil
	}
	return v.proxy.Denials()
}

// RedactWith sets what the console goes through before anyone reads it.
func (v *VM) RedactWith(redact func(string) string) { v.redact.Store(&redact) }

// Console returns the last that the guest and the VMM printed.
func (v *VM) Console() []byte {
	if redact := v.redact.Load(); redact != nil {
		return []byte((*redact)(string(v.Machine.Console())))
	}
	return v.Machine.Console()
}

// Done is closed once the VM is destroyed or detached.
func (v *VM) Done() <-chan struct{} { return v.done }

// Loss describes a VM that ended by itself.
func (v *VM) Loss() *api.Error {
	cause := "its VMM exited"
	if said := lastWords(v.Console()); said != "" {
		cause += ", after: " + said
	}
	return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", cause,
		"Create a new sandbox. `mitos sandbox logs` shows this one's console.")
}

// Destroy ends the VM and removes its folder. Calls that are under way fail with cause.
func (v *VM) Destroy(cause error) error {
	v.Close(cause)
	v.finish()
	v.Machine.Kill()
	v.capturing.Lock()
	defer v.capturing.Unlock()
	return process.Reclaim(v.Dir)
}

// Detach lets go of the VM and leaves it running. Calls that are under way fail with cause.
func (v *VM) Detach(cause error) {
	v.Close(cause)
	v.finish()
	v.Machine.Detach()
}
