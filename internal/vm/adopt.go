package vm

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/link"
	"mitos.run/mitos/internal/vmm/process"
)

// ErrGone means that the VMM of a folder has provably ended.
var ErrGone = process.ErrGone

// Adopt takes over the VM that an earlier daemon left in dir. It waits for neither the VMM nor the guest.
//
// It returns ErrGone only if the VMM has provably ended, even when the driver is not available or its record is damaged.
// After any other error the VM and its folder are as they were, and Adopt may be tried again.
func (h *Host) Adopt(dir string, platform vmm.Platform, software snapshot.Guest) (*VM, error) {
	handle, err := process.Locate(dir)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	driver := h.driverFor(platform)
	if driver == nil {
		return nil, fmt.Errorf("the VM runs on %s with %s isolation, which is not available to this daemon", platform.VMM, platform.Isolation())
	}
	// The network comes before the driver, which starts to consume the console and so must be the last step that can fail.
	network, noNetwork := h.openNetwork(link.Reopen, handle)
	if isShortage(noNetwork) {
		return nil, noNetwork
	}
	if network != nil && isShortage(network.NoUDP) {
		network.Close()
		return nil, network.NoUDP
	}
	machine, err := driver.Adopt(dir)
	if err != nil {
		if network != nil {
			network.Close()
		}
		return nil, err
	}
	v := newVM(machine, guest.Adopt(machine.Dial), dir, platform, software)
	h.connect(v, network, noNetwork) // a guest whose network is broken for good still keeps its work
	v.settleInBackground()
	return v, nil
}

// isShortage reports whether an error comes from a lack of descriptors or memory, which may pass.
func isShortage(err error) bool {
	shortages := []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS}
	return slices.ContainsFunc(shortages, func(shortage error) bool { return errors.Is(err, shortage) })
}
