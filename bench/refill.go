package main

// This file measures whether a pool refills fast enough for creates that arrive at a steady rate.

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/testbed"
)

func (l *lab) refill() []row {
	const spares, load = 4, 0.8
	l.restoreRate(2 * cores()) // the first creates also start the prestarted VMMs, and fill the host's caches
	capacity := l.restoreRate(4 * l.samples)

	l.addPool(warmPool, spares)
	l.awaitSpares(warmPool, spares)
	warmBefore, allBefore := l.poolClaims()
	served := l.createSteadily(10*l.samples, load*capacity)
	warm, all := l.poolClaims()
	check(l.server.RemovePool(l.ctx, warmPool))
	return []row{
		atLeast(0.9, "Warm creates, with 4 spares at 80% of the restore rate", single(warm-warmBefore, "creates"), "all creates", single(all-allBefore, "creates")),
		reported("Creates served under that load", single(served, "per s"), "the restore rate", single(capacity, "per s")),
	}
}

// restoreRate returns how many creates a second the node serves with no spares, when there is one caller for each CPU.
func (l *lab) restoreRate(count int) float64 {
	l.settle()
	var begun atomic.Int64
	var callers errgroup.Group
	return float64(count) * 1000 / timed(func() {
		for range cores() {
			callers.Go(func() (err error) {
				for err == nil && begun.Add(1) <= int64(count) {
					err = l.createAndTerminate(emptyPool)
				}
				return err
			})
		}
		check(callers.Wait())
	})
}

// createSteadily starts creates at even intervals, whether or not the earlier creates have finished. It returns how many it served a second.
func (l *lab) createSteadily(count int, perSecond float64) float64 {
	interval := time.Duration(float64(time.Second) / perSecond)
	callers, ctx := errgroup.WithContext(l.ctx)
	return float64(count) * 1000 / timed(func() {
		began := time.Now()
		for i := 0; i < count && ctx.Err() == nil; i++ {
			time.Sleep(time.Until(began.Add(time.Duration(i) * interval)))
			callers.Go(func() error { return l.createAndTerminate(warmPool) })
		}
		check(errors.Join(callers.Wait(), l.ctx.Err()))
	})
}

// createAndTerminate returns its error, because a panic in another goroutine would skip the run's clean-up.
func (l *lab) createAndTerminate(pool string) error {
	made, err := l.server.Create(l.ctx, withNetwork(api.CreateRequest{Pool: pool}))
	if err != nil {
		return err
	}
	return l.server.Sandbox(made.ID).Terminate(l.ctx)
}

// poolClaims returns the daemon's own counts of the claims that got a spare, and of all claims.
func (l *lab) poolClaims() (warm, all float64) {
	metrics := must(testbed.Scrape(l.metricsAddress))
	warm = metrics[`mitos_pool_claims_total{spare="true"}`]
	return warm, warm + metrics[`mitos_pool_claims_total{spare="false"}`]
}
