package machine

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
)

// memoryHeadroom is the free memory below which no VM is started, whatever the budget says, because the host has other users.
const memoryHeadroom = 256 << 20

// Husks gives VMMs pods to run in, on a node of a cluster.
type Husks interface {
	// In returns the provider of pods in a namespace.
	In(namespace string) jail.HuskProvider
}

// LocalHost implements Host with real VMs.
type LocalHost struct {
	VMs *vm.Host
	// Templates boots the kernel for Boot.
	Templates *template.Store
	Scopes    *scope.Set
	// Husks is nil, except on a node of a cluster.
	Husks Husks

	residency residency
}

// RandomID returns the random part of a sandbox's or a checkpoint's id.
func RandomID() string { return strings.ToLower(rand.Text()[:12]) }

// NewDir returns the path of a folder for a new VM.
func NewDir(family *scope.Scope) string {
	return filepath.Join(family.VMs(), service.SandboxIDPrefix+RandomID())
}

// Offers implements Host.
func (h *LocalHost) Offers(demand api.Isolation) error { return h.VMs.Offers(demand) }

// Restore implements Host.
func (h *LocalHost) Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity, huskNamespace string) (Machine, error) {
	if err := checkHeadroom(); err != nil {
		return nil, err
	}
	family, err := h.Scopes.Family(ctx, from.Dir)
	if err != nil {
		return nil, err
	}
	defer family.Release()
	return h.wrap(h.VMs.Restore(h.inHusks(ctx, huskNamespace), NewDir(family), from, as))
}

// Boot implements Host.
func (h *LocalHost) Boot(ctx context.Context, disks *snapshot.Snapshot, hostname string, settings Settings) (Machine, error) {
	if err := checkHeadroom(); err != nil {
		return nil, err
	}
	given := template.DisksOf(disks)
	given.ForSandbox = true
	// The disks are in a stage, so the caller holds their scope.
	booted, err := h.Templates.Boot(h.inHusks(ctx, settings.HuskNamespace), NewDir(h.Scopes.Of(disks.Dir)), given, hostname)
	if err != nil {
		return nil, err
	}
	if err := settings.Defaults.MountVolumes(ctx, booted.Client); err != nil {
		return nil, errors.Join(err, booted.Destroy(err))
	}
	// The sandbox's files must open even if Docker cannot start. Its output stays in the logs of its process.
	if err := settings.Defaults.StartDocker(ctx, booted.Client); err != nil {
		h.Templates.Log.Warn("Docker did not start in a sandbox that was booted from its disks", "error", api.AsError(err).Message)
	}
	return h.wrap(booted, nil)
}

// Prestart implements Host.
func (h *LocalHost) Prestart(ctx context.Context, kind Kind) (Prestarted, error) {
	if err := checkHeadroom(); err != nil {
		return nil, err
	}
	started, err := h.VMs.Prestart(h.inHusks(ctx, kind.HuskNamespace), NewDir(h.Scopes.Node), kind.Platform, kind.Shape)
	if err != nil {
		return nil, err
	}
	return localPrestarted{host: h, vmm: started, huskNamespace: kind.HuskNamespace}, nil
}

// Adopt implements Host.
func (h *LocalHost) Adopt(dir string, platform vmm.Platform, software snapshot.Guest) (Machine, error) {
	return h.wrap(h.VMs.Adopt(dir, platform, software))
}

// Stop implements Host.
func (h *LocalHost) Stop(dir string) error { return vm.Stop(dir) }

// Reclaim implements Host.
func (h *LocalHost) Reclaim(dir string) error {
	family := h.Scopes.Of(dir)
	return errors.Join(vm.Reclaim(dir), family.Tidy())
}

// LinkDisks implements Host.
func (h *LocalHost) LinkDisks(dir string, shape vmm.Shape, into string) (*snapshot.Snapshot, error) {
	return vm.LinkDisks(dir, shape, into)
}

// SavedConsole implements Host.
func (h *LocalHost) SavedConsole(dir string) []byte { return vm.SavedConsole(dir) }

// inHusks returns a context whose VMMs start in pods of this namespace. With no namespace, they start under the daemon.
func (h *LocalHost) inHusks(ctx context.Context, namespace string) context.Context {
	if namespace == "" || h.Husks == nil {
		return ctx
	}
	return jail.WithHuskProvider(ctx, h.Husks.In(namespace))
}

func checkHeadroom() error {
	_, available, err := vmm.HostMemory()
	if err == nil && available < memoryHeadroom {
		return api.NewError(api.CodeNoCapacity, "no room for another sandbox", fmt.Sprintf("the host has only %d MiB of memory left", available>>20),
			"Terminate some sandboxes.")
	}
	return err
}

type localPrestarted struct {
	host          *LocalHost
	vmm           *vm.Prestarted
	huskNamespace string
}

func (p localPrestarted) Fits(kind Kind) bool {
	return p.huskNamespace == kind.HuskNamespace && p.vmm.Fits(kind.Platform, kind.Shape)
}

func (p localPrestarted) Restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity) (Machine, error) {
	if err := checkHeadroom(); err != nil {
		return nil, errors.Join(err, p.Destroy())
	}
	return p.host.wrap(p.vmm.Restore(p.host.inHusks(ctx, p.huskNamespace), from, as))
}

func (p localPrestarted) Destroy() error { return p.vmm.Destroy() }
