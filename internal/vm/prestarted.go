package vm

import (
	"context"
	"errors"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/process"
)

// Prestarted is a VMM that was started ahead of need. Either Restore or Destroy uses it up.
type Prestarted struct {
	host     *Host
	vmm      vmm.Prestarted
	dir      string
	platform vmm.Platform
	shape    vmm.Shape
}

// Prestart starts, in the new folder dir, a VMM for snapshots of this platform and shape.
func (h *Host) Prestart(ctx context.Context, dir string, platform vmm.Platform, shape vmm.Shape) (_ *Prestarted, err error) {
	ctx, end := span.Begin(ctx, "vmm.start")
	defer end(&err)
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	starting, cancel := h.withBootTimeout(ctx, platform)
	defer cancel()
	driver := h.closestDriver(platform)
	prestarted, err := driver.Prestart(starting, dir, shape)
	if err != nil {
		return nil, errors.Join(bootFailure(ctx, errors.Join(context.Cause(starting), err), ""), process.Reclaim(dir))
	}
	return &Prestarted{h, prestarted, dir, driver.Platform(), shape}, nil
}

// Fits reports whether the VMM still runs, and can resume snapshots of this platform and shape.
func (p *Prestarted) Fits(platform vmm.Platform, shape vmm.Shape) bool {
	select {
	case <-p.vmm.Exited():
		return false
	default:
		return p.platform == platform && p.shape == shape
	}
}

// Restore resumes a snapshot that fits. If the snapshot is in a vault, the VM withholds its console until RedactWith is called.
func (p *Prestarted) Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity) (*VM, error) {
	if err := checkRoom(p.dir); err != nil {
		return nil, errors.Join(err, p.Destroy())
	}
	holdsSecrets := from.Vault != nil
	return p.host.start(ctx, p.dir, p.platform, from.Guest, as, holdsSecrets, func(ctx context.Context) (vmm.Machine, error) { return p.vmm.Restore(ctx, from.State) })
}

// Destroy ends the VMM and removes its folder.
func (p *Prestarted) Destroy() error {
	p.vmm.Kill()
	return process.Reclaim(p.dir)
}
