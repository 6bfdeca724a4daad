// Package vm joins a driver's machine to the agent inside it and to its network. It boots, restores, adopts, snapshots and stops VMs.
// Every VM that it starts has completed the handshake with its agent.
package vm

import (
	"sync"
	"sync/atomic"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/ram"
)

// VM is a running guest, and the folder that holds it.
type VM struct {
	*guest.Client
	Machine  vmm.Machine
	Dir      string
	Platform vmm.Platform
	Guest    snapshot.Guest
	// NoNetwork, if set, says why the guest has no network.
	NoNetwork error

	// mappedFiles caches the result of MappedFiles, which never changes.
	mappedFiles atomic.Pointer[[]string]

	proxy *egress.Proxy
	// redact takes secrets out of the console.
	redact atomic.Pointer[func(string) string]

	// capturing is held during a snapshot, which adds and removes files in Dir.
	capturing sync.Mutex
	// unsettled means that a snapshot may have been left half done. It is guarded by capturing.
	unsettled bool

	// stalled means that the guest waits for room on the host's disk.
	stalled atomic.Bool

	done chan struct{}
	// goroutines counts the VM's background work, which Destroy, Stop and Detach wait for.
	goroutines sync.WaitGroup
	// mu guards released, after which no goroutine starts.
	mu       sync.Mutex
	released bool
}

func newVM(machine vmm.Machine, client *guest.Client, dir string, platform vmm.Platform, software snapshot.Guest) *VM {
	v := &VM{Client: client, Machine: machine, Dir: dir, Platform: platform, Guest: software, done: make(chan struct{})}
	v.spawn(func() {
		select {
		case <-machine.Exited():
			client.Close(v.LossError())
		case <-v.done:
		}
	})
	v.spawn(v.resumeAfterStalls)
	return v
}

// spawn runs work in a goroutine, unless the VM has been released. The work must return once the client is closed and the machine is let go of.
func (v *VM) spawn(work func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.released {
		v.goroutines.Go(work)
	}
}

// MappedFiles returns the paths of the memory files that the VM shares with other VMs.
func (v *VM) MappedFiles() []string {
	if known := v.mappedFiles.Load(); known != nil {
		return *known
	}
	paths, err := ram.MappedFiles(v.Dir)
	if err == nil {
		v.mappedFiles.Store(&paths)
	}
	return paths
}

// Allow says what the guest may reach. Until the first call, its connections wait.
func (v *VM) Allow(policy egress.Policy, broker *egress.Broker) {
	if v.proxy != nil {
		v.proxy.Allow(policy, broker)
	}
}

// Denials lists the destinations that the guest was refused.
func (v *VM) Denials() []api.Denial {
	if v.proxy == nil {
		return nil
	}
	return v.proxy.Denials()
}

// RedactWith sets the function that takes secrets out of the console before anyone reads it.
func (v *VM) RedactWith(redact func(string) string) { v.redact.Store(&redact) }

// Console returns the end of what the guest and the VMM have printed.
func (v *VM) Console() []byte {
	if redact := v.redact.Load(); redact != nil {
		return []byte((*redact)(string(v.Machine.Console())))
	}
	return v.Machine.Console()
}

// Done is closed once the VM is destroyed, stopped or detached.
func (v *VM) Done() <-chan struct{} { return v.done }

// LossError describes a VM that ended by itself.
func (v *VM) LossError() *api.Error {
	cause := "its VMM exited"
	if said := consoleExcerpt(v.Console()); said != "" {
		cause += ", after: " + said
	}
	return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", cause,
		"Boot it from its disks with `mitos sandbox resume --discard-memory`, or roll it back. `mitos sandbox logs` shows its console.")
}
