package sandbox

import (
	"context"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/service"
)

// Metering implements service.Sandboxes. Every figure is the kernel's own.
func (s *Service) Metering(ctx context.Context) (api.Metering, error) {
	caller, metering := service.CallerOf(ctx), api.Metering{Sandboxes: []api.SandboxUsage{}}
	pass := meteringPass{began: time.Now(), counted: map[machine.FileID]bool{}}
	for _, sb := range s.registry.All() {
		if !caller.Sees(sb.Org) || sb.Phase == lifecycle.Unadopted {
			continue
		}
		var vm machine.Meter
		if sb.Phase.HasVM() {
			vm = sb.Machine
		}
		if usage, measured := pass.measure(vm, s.options.Scopes.UniqueBytes(sb.Dir), &metering.Total); measured {
			metering.Sandboxes = append(metering.Sandboxes, api.SandboxUsage{ID: sb.ID, Usage: usage})
		}
	}
	// The node's own figures would tell an org about the other orgs.
	if caller.Org == "" {
		metering.BudgetMemoryBytes, metering.CommittedMemoryBytes = s.options.Capacity.MemoryBudget, s.ledger.Usage().Committed
		for _, spare := range s.pools.Spares() {
			pass.measure(spare, s.options.Scopes.UniqueBytes(spare.Dir()), &metering.Spares)
		}
	}
	return metering, nil
}

// meteringPass measures each snapshot's file once, and adds it to the sums once, however many VMs map the file.
type meteringPass struct {
	began   time.Time
	counted map[machine.FileID]bool
}

// measure returns the usage of a VM, which may be nil, and adds it to a sum. It reports false if the VM has just ended.
func (p meteringPass) measure(vm machine.Meter, diskBytes int64, sum *api.Usage) (usage api.Usage, measured bool) {
	if vm != nil {
		var uniqueErr, guestErr error
		usage.UniqueMemoryBytes, uniqueErr = vm.UniqueMemory()
		usage.GuestMemoryBytes, guestErr = vm.GuestMemory()
		if uniqueErr != nil || guestErr != nil {
			return usage, false
		}
		for file, resident := range vm.SharedMemory(time.Since(p.began)) {
			usage.SharedMemoryBytes += resident
			if !p.counted[file] {
				sum.SharedMemoryBytes += resident
				p.counted[file] = true
			}
		}
	}
	usage.UniqueDiskBytes = diskBytes
	sum.UniqueMemoryBytes += usage.UniqueMemoryBytes
	sum.GuestMemoryBytes += usage.GuestMemoryBytes
	sum.UniqueDiskBytes += usage.UniqueDiskBytes
	return usage, true
}

// Resident is a sandbox as a cluster's controller is told of it.
type Resident struct {
	api.Sandbox
	// HuskID names the pod that the sandbox's VM runs in, if it runs in one. UniqueMemory is measured only for such a VM.
	HuskID       string
	UniqueMemory int64
}

// Residents describes every sandbox, and returns the bytes that are committed of the node's memory budget.
func (s *Service) Residents() (residents []Resident, committedMemory int64) {
	usage := s.ledger.Usage()
	for _, sb := range s.registry.All() {
		resident := Resident{Sandbox: sb.Describe()}
		// An unadopted VM still needs its pod.
		if sb.HuskNamespace != "" && resident.Phase == api.PhaseReady {
			resident.HuskID, resident.UniqueMemory = filepath.Base(sb.Dir), usage.Unique[sb.ID]
		}
		residents = append(residents, resident)
	}
	return residents, usage.Committed
}

// HoldsNoVM reports whether the node runs no sandbox, no spare and no prestarted VMM.
func (s *Service) HoldsNoVM() bool { return !s.ledger.HasVMs() && s.vmms.Count() == 0 }
