package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/link"
	"mitos.run/mitos/internal/vmm/process"
)

var (
	errBootTimeout = errors.New("the guest did not answer")
	errStalled     = errors.New("the first try at booting stalled")
)

// Host starts VMs on this machine.
type Host struct {
	// Drivers begins with the driver that boots new VMs. The other drivers serve VMs that were adopted, and their forks.
	Drivers []vmm.Driver
	// BootTimeout is how long a guest may take to answer for the first time. If it is zero, a default for the driver applies.
	BootTimeout time.Duration
	// Upstream is where guests' traffic goes. If it is nil, they have no network, and NoNetwork may say why.
	Upstream  *egress.Upstream
	NoNetwork error
	Presets   egress.Presets
}

// Platform is what new templates are built for.
func (h *Host) Platform() vmm.Platform { return h.Drivers[0].Platform() }

// Offers refuses a demand for better isolation than this host gives.
func (h *Host) Offers(demand api.Isolation) error {
	switch demand {
	case "", api.IsolationEmulated, h.Platform().Isolation():
		return nil
	case api.IsolationHardware:
		return api.NewError(api.CodeNoCapacity, "hardware isolation is demanded", "this node emulates its guests",
			"Use a node with KVM, which `mitos doctor` checks, or drop the demand.")
	}
	return api.Invalid("isolation", fmt.Sprintf("there is no isolation %.40q", demand), "Use hardware or emulated, or leave it out.")
}

// driverFor returns the driver of the same VMM and isolation, or nil if the host has none.
func (h *Host) driverFor(platform vmm.Platform) vmm.Driver {
	for _, driver := range h.Drivers {
		if here := driver.Platform(); here.VMM == platform.VMM && here.Hardware == platform.Hardware {
			return driver
		}
	}
	return nil
}

// closestDriver is driverFor, but falls back to the driver that boots. The refusal of a snapshot names that driver's platform.
func (h *Host) closestDriver(platform vmm.Platform) vmm.Driver {
	return cmp.Or(h.driverFor(platform), h.Drivers[0])
}

func (h *Host) withBootTimeout(ctx context.Context, platform vmm.Platform) (context.Context, func()) {
	timeout := cmp.Or(h.BootTimeout, 90*time.Second)
	if platform.Hardware {
		timeout = cmp.Or(h.BootTimeout, 15*time.Second)
	}
	if jail.HuskProviderOf(ctx) != nil {
		timeout += jail.MaxHuskWait
	}
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("%w within %s", errBootTimeout, timeout))
}

// Boot starts a kernel in the new folder dir, and waits for its agent.
func (h *Host) Boot(ctx context.Context, dir string, spec vmm.BootSpec, software snapshot.Guest, hostname string) (*VM, error) {
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	ctx = jail.WithHuskProvider(ctx, nil) // a bare kernel belongs to no sandbox, so it gets no husk
	return h.start(ctx, dir, h.Platform(), software, guest.Identity{Hostname: hostname}, false, func(ctx context.Context) (vmm.Machine, error) { return h.Drivers[0].Boot(ctx, dir, spec) })
}

// RetryStalledBoot calls boot, which must start a guest with Boot. If an emulated guest stays silent, it calls boot once more:
// on a busy host, such a boot now and then stalls for good.
func (h *Host) RetryStalledBoot(ctx context.Context, boot func(context.Context) error) error {
	if !h.Platform().Hardware {
		firstTry, cancel := context.WithTimeoutCause(ctx, 30*time.Second, errStalled)
		defer cancel()
		if err := boot(firstTry); !errors.Is(err, errStalled) {
			return err
		}
	}
	return boot(ctx)
}

// Restore resumes a snapshot in the new folder dir.
func (h *Host) Restore(ctx context.Context, dir string, from *snapshot.Snapshot, as guest.Identity) (*VM, error) {
	if err := from.CheckResumable(h.closestDriver(from.Platform).Platform()); err != nil {
		return nil, err
	}
	prestarted, err := h.Prestart(ctx, dir, from.Platform, from.Shape)
	if err != nil {
		return nil, err
	}
	return prestarted.Restore(ctx, from, as)
}

// start launches a machine and completes its handshake. It leaves nothing behind if it fails, so a guest that was
// not reseeded is never returned. A guest whose identity has no host name is named after its folder.
func (h *Host) start(ctx context.Context, dir string, platform vmm.Platform, software snapshot.Guest, as guest.Identity, holdsSecrets bool, launch func(context.Context) (vmm.Machine, error)) (*VM, error) {
	booting, cancel := h.withBootTimeout(ctx, platform)
	defer cancel()

	var machine vmm.Machine
	err := span.Do(booting, "vmm.load", func(ctx context.Context) (err error) {
		machine, err = launch(ctx)
		return err
	})
	if err != nil {
		return nil, errors.Join(bootFailure(ctx, errors.Join(context.Cause(booting), err), ""), process.Reclaim(dir))
	}
	v := newVM(machine, guest.New(machine.Dial), dir, platform, software)
	if holdsSecrets {
		// The handshake thaws the workload, which may print a secret before the caller has said what to redact.
		v.RedactWith(func(string) string { return withheldConsole })
	}
	// The network is opened before the workload thaws, so that its first connection waits for the allowlist and is not refused.
	network, err := h.openNetwork(link.Open, machine)
	h.connect(v, network, err)
	if err == nil {
		as.Hostname = cmp.Or(as.Hostname, filepath.Base(dir))
		err = v.greet(booting, as)
	}
	if err != nil {
		err = bootFailure(ctx, err, describeConsole(v.Console()))
		return nil, errors.Join(err, v.Destroy(err))
	}
	return v, nil
}

func (v *VM) greet(ctx context.Context, as guest.Identity) (err error) {
	ctx, end := span.Begin(ctx, "guest.handshake")
	defer end(&err)
	if v.Guest.Protocol, err = v.Await(ctx); err != nil {
		return err
	}
	return v.Handshake(ctx, as)
}

// openNetwork opens the host's end of a guest's NIC. It returns nil if this host gives its guests no network.
func (h *Host) openNetwork(open func(link.Namespace) (*link.Link, error), namespace link.Namespace) (*link.Link, error) {
	if h.Upstream == nil {
		return nil, nil
	}
	return open(namespace)
}

// connect gives a VM the result of openNetwork: a proxy, or else the reason why it has no network.
func (h *Host) connect(v *VM, network *link.Link, failure error) {
	if network == nil {
		v.NoNetwork = cmp.Or(failure, h.NoNetwork)
		return
	}
	v.proxy = egress.NewProxy(network, h.Upstream)
}

// bootFailure explains why a VM did not start. Console comes from describeConsole, and is empty if no guest ran.
func bootFailure(ctx context.Context, err error, console string) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	cause := err.Error()
	if errors.Is(err, vmm.ErrRefused) && !errors.Is(err, errBootTimeout) {
		return api.NewError(api.CodeIncompatibleSnapshot, "the snapshot's memory cannot resume here", cause, snapshot.ResumeRemedy)
	}
	if known := api.AsError(err); known.Code == api.CodeDiskFull || known.Code == api.CodeConflict || known.Code == api.CodeNoCapacity {
		return known
	} else if known.Code == api.CodeSandboxLost {
		cause = known.Cause
	} else if console != "" {
		cause += "; " + console
	}
	failure := api.NewError(api.CodeBootFailed, "the VM did not start", cause,
		"Run `mitos doctor`. If you gave an ext4 root or a kernel of your own, check that file.")
	if errors.Is(err, errBootTimeout) {
		return errors.Join(failure, errBootTimeout)
	}
	return failure
}

// Crashed reports whether a VM failed to start because its guest or its VMM ended, and not by staying silent.
func Crashed(err error) bool {
	return api.HasCode(err, api.CodeBootFailed) && !errors.Is(err, errBootTimeout)
}
