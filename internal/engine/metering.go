package engine

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// Metering implements service.Service. Every figure is the kernel's own.
func (e *Engine) Metering(ctx context.Context) (api.Metering, error) {
	e.mu.Lock()
	spares := e.spares()
	metering := api.Metering{Sandboxes: []api.SandboxUsage{}, BudgetMemoryBytes: e.MemoryBudget, CommittedMemoryBytes: e.committedMemory()}
	e.mu.Unlock()

	caller, counted := service.CallerOf(ctx), map[fileID]int64{}
	if caller.Org != "" {
		// The node's own figures would tell of other orgs.
		spares, metering.BudgetMemoryBytes, metering.CommittedMemoryBytes = nil, 0, 0
	}
	for _, s := range e.all() {
		if !caller.Sees(s.Org) {
			continue
		}
		if usage, present := e.meter(s, &metering.Total, counted); present {
			metering.Sandboxes = append(metering.Sandboxes, api.SandboxUsage{ID: s.ID, Usage: usage})
		}
	}
	for _, s := range spares {
		e.meter(s, &metering.Spares, counted)
	}
	return metering, nil
}

// meter measures one VM, and adds it to a sum.
func (e *Engine) meter(s *sandbox, sum *api.Usage, counted map[fileID]int64) (usage api.Usage, present bool) {
	if s.paused() {
		usage.UniqueDiskBytes = e.Scopes.UniqueBytes(s.dir())
		sum.UniqueDiskBytes += usage.UniqueDiskBytes
		return usage, true
	}
	var noUnique, noGuest error
	usage.UniqueMemoryBytes, noUnique = s.vm.Machine.UniqueMemory()
	usage.GuestMemoryBytes, noGuest = s.vm.Machine.GuestMemory()
	if noUnique != nil || noGuest != nil || s.lost() {
		return usage, false
	}
	usage.UniqueDiskBytes = e.Scopes.UniqueBytes(s.vm.Dir)
	sum.UniqueMemoryBytes += usage.UniqueMemoryBytes
	sum.GuestMemoryBytes += usage.GuestMemoryBytes
	sum.UniqueDiskBytes += usage.UniqueDiskBytes
	sum.SharedMemoryBytes += e.shared.sum([]*sandbox{s}, 0, counted)
	for id := range s.sharedFiles() {
		usage.SharedMemoryBytes += counted[id]
	}
	return usage, true
}
