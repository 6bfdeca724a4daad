// Package drivers chooses the VMM for this host.
package drivers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/qemu"
)

// The values of --vmm besides the drivers' own names.
const (
	// Auto is Firecracker, else QEMU with KVM, else Emulation.
	Auto = "auto"
	// Emulation is QEMU without KVM, even on a host that has KVM.
	Emulation = "emulation"
)

// Choice returns what a daemon that is started without flags would choose.
func Choice() string { return cmp.Or(os.Getenv("MITOS_VMM"), Auto) }

// Open returns the drivers that this host can run. The first is the chosen driver, which starts all new machines.
// The others can adopt what an earlier daemon started. The store may be nil.
func Open(ctx context.Context, choice string, state home.Dir, policy jail.Policy, store *diskstore.Store) ([]vmm.Driver, error) {
	if !slices.Contains([]string{Auto, firecracker.Name, qemu.Name, Emulation}, choice) {
		return nil, api.Invalid("--vmm", fmt.Sprintf("there is no VMM %q", choice), "Use auto, firecracker, qemu or emulation.")
	}
	noKVM := vmm.CheckKVM()
	var chosen, others []vmm.Driver
	var failure error
	consider := func(wanted bool, driver vmm.Driver, err error) {
		switch {
		case err != nil && wanted:
			failure = err
		case err == nil && wanted:
			chosen = append(chosen, driver)
		case err == nil:
			others = append(others, driver)
		}
	}

	best, err := openFirecracker(ctx, state, policy, store, noKVM)
	if err != nil && choice == Auto && noKVM == nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err // a Firecracker that is installed but broken must not be skipped silently
	}
	consider(choice == Auto || choice == firecracker.Name, best, err)
	if noKVM == nil {
		driver, err := qemu.New(ctx, policy, true)
		consider(choice == Auto || choice == qemu.Name, driver, err)
	}
	driver, err := qemu.New(ctx, policy, false)
	consider(choice != firecracker.Name, driver, err)
	if len(chosen) == 0 {
		return nil, failure
	}
	return append(chosen, others...), nil
}

func openFirecracker(ctx context.Context, state home.Dir, policy jail.Policy, store *diskstore.Store, noKVM error) (vmm.Driver, error) {
	if noKVM != nil {
		return nil, api.NewError(api.CodeSetupFailed, "Firecracker needs KVM", noKVM.Error(), "Run `mitos doctor`, or use --vmm auto.")
	}
	programs, err := firecracker.Find(ctx, state.Firecracker())
	if err != nil {
		return nil, err
	}
	return firecracker.New(policy, programs, store)
}

// NeedsDiskStore reports whether a driver would copy whole disks in this folder, and this process is allowed to mount a disk store.
func NeedsDiskStore(driver vmm.Platform, dir string) bool {
	return driver.VMM == firecracker.Name && jail.Privileged() && !sparse.CanReflink(dir)
}

// Install fetches Firecracker if the choice would use it and the host lacks it. It reports whether it installed anything.
func Install(ctx context.Context, choice string, state home.Dir) (bool, error) {
	if choice != Auto && choice != firecracker.Name || vmm.CheckKVM() != nil {
		return false, nil
	}
	lock, err := state.Lock(ctx, firecracker.Name)
	if err != nil {
		return false, err
	}
	defer lock.Close()
	if _, err := firecracker.Find(ctx, state.Firecracker()); !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	err = firecracker.Install(ctx, state.Firecracker())
	return err == nil, err
}
