package sandbox

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/pool"
)

// createPool makes a pool that has the name of its template.
func (n *node) createPool(name string, size api.PoolSize) {
	must(n.pools.Create(api.PoolRequest{Name: name, PoolSpec: api.PoolSpec{Template: name, PoolSize: size}}))
}

func (n *node) fillPool(name string, spares int) {
	n.createPool(name, api.PoolSize{Replicas: &spares})
	wait(time.Minute)
	require.Equal(n.t, spares, n.pool(name).Ready)
}

func (n *node) pool(name string) api.Pool { return must(n.pools.Get(name)) }

// warmClaims reads the metric that operators read.
func (n *node) warmClaims() int {
	scrape := httptest.NewRecorder()
	n.options.Telemetry.Metrics.ServeHTTP(scrape, httptest.NewRequestWithContext(n.ctx, http.MethodGet, "/metrics", nil))
	return must(strconv.Atoi(regexp.MustCompile(`pool_claims_total\{spare="true"} (\d+)`).FindStringSubmatch(scrape.Body.String())[1]))
}

func (n *node) createAndTerminate(request api.CreateRequest) {
	must(n.Terminate(n.ctx, must(n.Create(n.ctx, request)).ID, api.TerminateRequest{}))
}

func TestCreatesAtFourFifthsOfTheRestoreRateAreWarm(t *testing.T) {
	// These are about the times of a restore with KVM, under emulation, and with KVM nested inside emulation.
	for _, restoreTime := range []time.Duration{20 * time.Millisecond, 300 * time.Millisecond, 3 * time.Second} {
		onNode(t, nil, func(t *testing.T, n *node) {
			n.restoreTime, n.exerciseTime = restoreTime, 2*restoreTime
			n.fillPool("a", 4)
			const creates = 100
			var callers sync.WaitGroup
			for range creates {
				callers.Go(func() { n.createAndTerminate(api.CreateRequest{Pool: "a"}) })
				wait(restoreTime / fakeCPUs * 5 / 4)
			}
			callers.Wait()
			require.GreaterOrEqual(t, n.warmClaims(), creates*9/10, restoreTime)

			// Once the load is over, the spares that were made in a hurry are replaced.
			wait(2 * time.Minute)
			require.Equal(t, 4, n.pool("a").Ready)
			for _, spare := range n.pools.Spares() {
				require.True(t, spare.(*fakeMachine).exercised.Load())
			}
			n.requireNoLeaks()
		})
	}
}

func TestARefillGivesWayToALoneCaller(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.fillPool("a", 2)
		must(n.Create(n.ctx, api.CreateRequest{Pool: "a"}))
		wait(100 * time.Millisecond)
		require.Equal(t, 1, n.pool("a").Ready)
		wait(100 * time.Millisecond)
		require.Equal(t, 2, n.pool("a").Ready)
	})
}

func TestPoolsRefillWhileOthersCreateWithoutABreak(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.restoreTime = 100 * time.Millisecond
		load, stop := context.WithCancel(n.ctx)
		var callers sync.WaitGroup
		for range 2 {
			callers.Go(func() {
				for load.Err() == nil {
					n.createAndTerminate(api.CreateRequest{Template: "other"})
				}
			})
		}
		wait(time.Second)
		n.createPool("a", api.PoolSize{Replicas: new(8)})
		n.createPool("b", api.PoolSize{Replicas: new(8)})
		wait(5 * time.Second)
		ready := []int{n.pool("a").Ready, n.pool("b").Ready}
		stop()
		callers.Wait()
		require.Equal(t, []int{8, 8}, ready)
	})
}

func TestOnlyThePoolWhoseTemplateIsRebuiltWaitsForIt(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.fillPool("rebuilt", 4)
		n.rebuild("rebuilt", time.Hour)
		n.pools.RefreshTemplate("rebuilt")
		n.fillPool("other", 4)
		require.Zero(t, n.pool("rebuilt").Ready)
		wait(time.Hour)
		require.Equal(t, 4, n.pool("rebuilt").Ready)
		n.requireNoLeaks()
	})
}

func TestASpareOfAnOldSnapshotIsNeverServed(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.fillPool("a", 2)
		n.rebuild("a", 0)
		must(n.Create(n.ctx, api.CreateRequest{Pool: "a"}))
		require.Zero(t, n.warmClaims())
		n.requireNoLeaks()
	})
}

func TestADeadSpareIsReplacedAndAFailingRefillIsReportedAndRepeated(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.fillPool("a", 2)
		n.fail("restore", errors.New("no VMM"))
		n.kill(n.pools.Spares()[0].Dir())
		wait(time.Hour)
		require.Equal(t, 1, n.pool("a").Ready)
		require.Contains(t, n.pool("a").Error.Cause, "no VMM")
		n.fail("restore", nil)
		wait(time.Minute)
		require.Equal(t, 2, n.pool("a").Ready)
		require.Nil(t, n.pool("a").Error)
		n.requireNoLeaks()
	})
}

func TestAClaimThatFailsGivesBackItsRoom(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.fillPool("a", 1)
		n.fail("deliver secrets", errors.New("the guest does not answer"))
		require.Error(t, errorOf(n.Create(n.ctx, api.CreateRequest{Pool: "a"})))
		require.Zero(t, n.pool("a").InUse)
		n.requireNoLeaks()
	})
}

func TestAnAutoscaledPoolFollowsItsSandboxesAndShrinksAfterItsCooldown(t *testing.T) {
	onNode(t, nil, func(t *testing.T, n *node) {
		n.createPool("a", api.PoolSize{Autoscale: &api.Autoscale{MinWarm: 1, MaxWarm: 3, TargetSpare: 1}})
		var ids []string
		for range 4 {
			ids = append(ids, n.createWith("work", api.CreateRequest{Pool: "a"}))
			wait(time.Second)
		}
		require.Equal(t, 3, n.pool("a").Ready)
		n.restart(func() {})
		require.Equal(t, 4, n.pool("a").InUse)
		for _, id := range ids {
			must(n.Terminate(n.ctx, id, api.TerminateRequest{}))
		}
		wait(29 * time.Second)
		require.Equal(t, 3, n.pool("a").Ready)
		wait(time.Second)
		require.Equal(t, 1, n.pool("a").Ready)
	})
}

func TestAnIdleNodeHoldsNoVM(t *testing.T) {
	warmth := func(o *Options) { o.Warmth = pool.Warmth{DefaultSpares: 1, SpareVMMs: 4, IdleTimeout: 5 * time.Minute} }
	onNode(t, warmth, func(t *testing.T, n *node) {
		parent := n.createWith("work", api.CreateRequest{})
		for _, child := range must(n.Fork(n.ctx, parent, api.ForkRequest{Replicas: new(8)})).Sandboxes {
			must(n.Terminate(n.ctx, child.ID, api.TerminateRequest{}))
		}
		must(n.Terminate(n.ctx, parent, api.TerminateRequest{}))
		wait(4 * time.Minute)
		require.Equal(t, 1+4, n.vmmCount(), "a spare, and as many prestarted VMMs as are allowed")
		wait(time.Minute + time.Second)
		require.Zero(t, n.vmmCount())
		require.True(t, n.HoldsNoVM())
	})
}
