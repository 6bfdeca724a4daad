package sandbox

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

func budgetOf(vms int64) func(*Options) {
	return func(o *Options) { o.Capacity.MemoryBudget = vms * vmCost }
}

func TestARefusedForkLeavesTheSparesUntouched(t *testing.T) {
	onNode(t, budgetOf(16), func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{})
		n.fillPool("a", 4)
		spares := n.pools.Spares()
		for _, children := range []int{256, 16} {
			requireCode(t, api.CodeNoCapacity, errorOf(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: &children})))
			require.Equal(t, spares, n.pools.Spares())
		}
		n.requireNoLeaks()
	})
}

func TestOnlyTheSparesThatMustGoAreEvictedAndTheLeastUsedGoFirst(t *testing.T) {
	onNode(t, budgetOf(8), func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{})
		n.fillPool("old", 3)
		n.fillPool("recent", 3)
		must(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: new(3)}))
		wait(time.Minute)
		require.Equal(t, 1, n.pool("old").Ready)
		require.Equal(t, api.CodeNoCapacity, n.pool("old").Error.Code)
		require.Equal(t, 3, n.pool("recent").Ready)
		n.requireNoLeaks()
	})
}

func TestAWarmClaimIsCountedUntilItsHandOver(t *testing.T) {
	onNode(t, budgetOf(2), func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{})
		n.fillPool("a", 1)
		n.handOverTime = time.Minute
		var claiming sync.WaitGroup
		claiming.Go(func() { must(n.Create(n.ctx, api.CreateRequest{Pool: "a"})) })
		wait(time.Second)
		require.Equal(t, 1, n.pool("a").InUse)
		require.EqualValues(t, 2*vmCost, must(n.Metering(n.ctx)).CommittedMemoryBytes)
		requireCode(t, api.CodeNoCapacity, errorOf(n.Fork(n.ctx, parent, api.ForkRequest{})))
		claiming.Wait()
		n.requireNoLeaks()
	})
}

func TestConcurrentCreatesFillEachLimitExactly(t *testing.T) {
	for name, test := range map[string]struct {
		configure func(*Options)
		quota     api.Quota
		code      api.Code
	}{
		"the node's sandboxes": {configure: func(o *Options) { o.Capacity.MaxSandboxes = 5 }, code: api.CodeNoCapacity},
		"the node's memory":    {configure: budgetOf(5), code: api.CodeNoCapacity},
		"the key's sandboxes":  {quota: api.Quota{MaxSandboxes: 5}, code: api.CodeQuotaExceeded},
		"the key's memory":     {quota: api.Quota{MaxMemory: api.Mebibytes(5 * fakeShape.MemoryMiB)}, code: api.CodeQuotaExceeded},
	} {
		t.Run(name, func(t *testing.T) {
			onNode(t, test.configure, func(t *testing.T, n *node) {
				ctx := service.As(n.ctx, service.Caller{Key: "k", Quota: test.quota})
				var admitted atomic.Int64
				var creating sync.WaitGroup
				for range 20 {
					creating.Go(func() {
						if _, err := n.Create(ctx, api.CreateRequest{}); err == nil {
							admitted.Add(1)
						} else {
							assert.Equal(t, test.code, api.AsError(err).Code)
						}
					})
				}
				creating.Wait()
				require.EqualValues(t, 5, admitted.Load())
				n.requireNoLeaks()
			})
		})
	}
}

func TestAPausedSandboxCountsAmongItsKeysSandboxesAndNotAmongTheNodes(t *testing.T) {
	onNode(t, func(o *Options) { o.Capacity.MaxSandboxes = 1 }, func(t *testing.T, n *node) {
		keyed := service.As(n.ctx, service.Caller{Key: "k", Quota: api.Quota{MaxSandboxes: 1}})
		paused := must(n.Create(keyed, api.CreateRequest{})).ID
		must(n.Pause(n.ctx, paused))
		requireCode(t, api.CodeQuotaExceeded, errorOf(n.Create(keyed, api.CreateRequest{})))
		other := n.createWith("work", api.CreateRequest{})
		requireCode(t, api.CodeNoCapacity, errorOf(n.Resume(n.ctx, paused, api.ResumeRequest{})))
		must(n.Terminate(n.ctx, other, api.TerminateRequest{}))
		must(n.Resume(n.ctx, paused, api.ResumeRequest{}))
		n.requireNoLeaks()
	})
}

func TestChildrenThatInheritSecretsNeedTheirWholeSize(t *testing.T) {
	onNode(t, budgetOf(12), func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{Secrets: map[string]api.Secret{"TOKEN": {Value: "a made-up value"}}})
		// Each child takes four times its usual commitment, and so does the snapshot.
		requireCode(t, api.CodeNoCapacity, errorOf(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: new(2), AllowSecretInheritance: true})))
		must(n.Fork(n.ctx, parent, api.ForkRequest{AllowSecretInheritance: true}))
	})
}
