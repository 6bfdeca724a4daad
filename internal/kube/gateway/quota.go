package gateway

import (
	"context"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/service"
)

// A node checks only its own share of a key's quota.

// quotaAdmits refuses what cannot fit, before that uses up a spare or pauses a parent. Only a node knows the size of a VM to come.
func (g *Gateway) quotaAdmits(ctx context.Context, count int) error {
	caller := service.CallerOf(ctx)
	if caller.Quota.MaxSandboxes == 0 || g.reported(caller.Key)+count <= caller.Quota.MaxSandboxes {
		return nil
	}
	// A report may still have a sandbox that has ended.
	return g.checkQuota(ctx, nil, count)
}

// reported counts a key's sandboxes without asking any node.
func (g *Gateway) reported(key string) (count int) {
	for _, m := range g.cluster.Fleet.Answering() {
		for _, vm := range m.Holds.Sandboxes {
			if vm.Key == key {
				count++
			}
		}
	}
	return count
}

// withinQuota runs enroll unless the new VMs take their key over its quota.
func (g *Gateway) withinQuota(ctx context.Context, placed cluster.Placed, enroll func() error) error {
	caller := service.CallerOf(ctx)
	if caller.Quota.MaxSandboxes == 0 && caller.Quota.MaxMemory == "" {
		return enroll()
	}
	unlock, err := g.quotas.Lock(ctx, caller.Key)
	if err != nil {
		return err
	}
	defer unlock()
	if err := g.checkQuota(ctx, placed.Sandboxes, 0); err != nil {
		return err
	}
	return enroll()
}

// checkQuota counts the key's sandboxes, with some that are not listed yet and a number that are not even made.
func (g *Gateway) checkQuota(ctx context.Context, unlisted []api.Sandbox, unmade int) error {
	caller := service.CallerOf(ctx)
	listed, err := g.List(ctx)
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
	case err != nil:
		return err
	case caller.Quota.MaxSandboxes > 0 && count > caller.Quota.MaxSandboxes:
		return service.OverQuota(fmt.Sprintf("it may have %d sandboxes, and would have %d", caller.Quota.MaxSandboxes, count), "Terminate some")
	case most > 0 && mebibytes > most:
		return service.OverQuota(fmt.Sprintf("it may run %d MiB, and would run %d", most, mebibytes), "Pause or terminate some sandboxes")
	}
	return nil
}
