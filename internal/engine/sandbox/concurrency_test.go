package sandbox

import (
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// Requests overlap here with each other, with timers and with dying VMs, so any request may fail. Nothing may deadlock or leak.
func TestConcurrentRequestsLeakNothing(t *testing.T) {
	for seed := range uint64(*modelSeeds) {
		onNode(t, func(o *Options) { o.Warmth.DefaultSpares, o.Warmth.SpareVMMs = 2, 2 }, func(t *testing.T, n *node) {
			n.restoreTime, n.snapshotTime = time.Second, time.Second
			var callers sync.WaitGroup
			for caller := range uint64(8) {
				callers.Go(func() {
					random := rand.New(rand.NewPCG(seed, caller))
					for range 30 {
						time.Sleep(time.Duration(random.IntN(2)) * time.Second)
						_ = n.randomRequest(random)
					}
				})
			}
			callers.Wait()
			time.Sleep(time.Minute)
			n.requireNoLeaks()
			for _, sb := range n.registry.All() {
				must(n.Terminate(n.ctx, sb.ID, api.TerminateRequest{Force: true}))
			}
			time.Sleep(time.Minute)
			n.requireNoLeaks()
			require.Empty(t, n.entries(n.home.Checkpoints()), "seed %d", seed)
		})
	}
}

func (n *node) randomRequest(random *rand.Rand) error {
	all := n.registry.All()
	if len(all) < 3 {
		request := idleAfter(int64(random.IntN(3)), "")
		request.TTLSeconds, request.Workspace = int64(random.IntN(9)), []string{"", "w"}[random.IntN(2)]
		return errorOf(n.Create(n.ctx, request))
	}
	switch sb := all[random.IntN(3)]; random.IntN(9) {
	case 0:
		return errorOf(n.Pause(n.ctx, sb.ID))
	case 1:
		return errorOf(n.Resume(n.ctx, sb.ID, discardMemory))
	case 2:
		return errorOf(n.Fork(n.ctx, sb.ID, api.ForkRequest{}))
	case 3:
		return errorOf(n.Checkpoint(n.ctx, sb.ID, api.CheckpointRequest{Ephemeral: true}))
	case 4:
		return errorOf(n.Rollback(n.ctx, sb.ID, api.RollbackRequest{}))
	case 5:
		return errorOf(n.Terminate(n.ctx, sb.ID, api.TerminateRequest{Force: random.IntN(2) == 0}))
	case 6:
		n.kill(sb.Dir)
		return nil
	default:
		return n.write(sb.ID, "text")
	}
}
