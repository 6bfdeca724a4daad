package gateway

// This file enforces an API key's quota across the cluster. Each node can check only the sandboxes that it runs itself.

import (
	"context"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// precheckQuota refuses a request for too many sandboxes, before the request uses up a spare or pauses a parent.
// It cannot check the new VMs' memory, because only a node knows their size.
func (g *Gateway) precheckQuota(ctx context.Context, count int) error {
	caller := service.CallerOf(ctx)
	if caller.Quota.MaxSandboxes == 0 || g.countReported(caller.Key)+count <= caller.Quota.MaxSandboxes {
		return nil
	}
	// A report may still list a sandbox that has ended, so ask the nodes before refusing.
	return g.checkQuota(ctx, nil, count)
}

// countReported counts an API key's sandboxes in the nodes' last reports, without calling any node.
func (g *Gateway) countReported(key string) (count int) {
	for _, m := range g.cluster.Fleet.Answering() {
		for _, vm := range m.Report.Sandboxes {
			if vm.Key == key && vm.Phase != api.PhaseLost {
				count++
			}
		}
	}
	return count
}

// withinQuota runs admit, unless these VMs would take the caller's API key over its quota.
func (g *Gateway) withinQuota(ctx context.Context, vms []api.Sandbox, admit func() error) error {
	caller := service.CallerOf(ctx)
	if caller.Quota.MaxSandboxes == 0 && caller.Quota.MaxMemory == "" {
		return admit()
	}
	unlock, err := g.quotas.Lock(ctx, caller.Key)
	if err != nil {
		return err
	}
	defer unlock()
	if err := g.checkQuota(ctx, vms, 0); err != nil {
		return err
	}
	return admit()
}

// checkQuota fails if the caller's API key is over its quota. Besides the listed sandboxes, it counts
// the unlisted sandboxes, which have no object yet or are listed as lost, and a number of unmade sandboxes, which have no VM yet.
func (g *Gateway) checkQuota(ctx context.Context, unlisted []api.Sandbox, unmade int) error {
	caller := service.CallerOf(ctx)
	listed, err := g.List(ctx)
	if err != nil {
		return err
	}
	counted, mebibytes := map[string]bool{}, 0
	for _, vm := range append(listed, unlisted...) {
		if vm.Key == caller.Key && vm.Phase != api.PhaseLost && !counted[vm.ID] {
			if size, _ := vm.Memory.MiB(); vm.Phase == api.PhaseReady {
				mebibytes += size
			}
			counted[vm.ID] = true
		}
	}
	most, _ := caller.Quota.MaxMemory.MiB()
	switch count := len(counted) + unmade; {
	case caller.Quota.MaxSandboxes > 0 && count > caller.Quota.MaxSandboxes:
		return service.OverQuota(fmt.Sprintf("the key may have %d sandboxes, and would have %d", caller.Quota.MaxSandboxes, count), "Terminate some sandboxes")
	case most > 0 && mebibytes > most:
		return service.OverQuota(fmt.Sprintf("the key may use %d MiB of memory, and would use %d", most, mebibytes), "Pause or terminate some sandboxes")
	}
	return nil
}
