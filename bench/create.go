package main

// This file measures creates and execs. Samples of a measure and of its baseline alternate, so that a drift in the host's speed affects both alike.

import "mitos.run/mitos/api"

func (l *lab) creates() []row {
	var warm, repeat, empty, restore, cold, coldRestore, boot series
	l.addPool(warmPool, 1)
	for range l.samples {
		l.awaitSpares(warmPool, 1)
		var id string
		warm = append(warm, timed(func() { id = l.create(api.CreateRequest{Pool: warmPool}); l.execNoop(id) }))
		repeat = append(repeat, timed(func() { l.execNoop(id) }))
		l.terminate(id)
	}
	check(l.server.RemovePool(l.ctx, warmPool))
	for range l.samples {
		empty, restore = append(empty, l.createCold()), append(restore, l.bare.restore())
	}
	l.startDaemon(0)
	for range l.samples {
		cold, coldRestore = append(cold, l.createCold()), append(coldRestore, l.bare.restore())
	}
	l.startDaemon(manyChildren)
	for range l.fewSamples() {
		boot = append(boot, l.bare.boot())
	}
	return []row{
		atMost(1.3, "Warm pool: create to first exec result", warm.summary("ms"), "a repeat of that exec", repeat.summary("ms")),
		atMost(1.0/50, "Warm pool, against a cold boot", warm.summary("ms"), "bare boot to first exec", boot.summary("ms")),
		atMost(1.1, "Empty pool: create to first exec result", empty.summary("ms"), "bare restore to first exec", restore.summary("ms")),
		atMost(1.25, "Empty pool, with no prestarted VMM", cold.summary("ms"), "bare restore to first exec", coldRestore.summary("ms")),
	}
}

// createCold times a create from the empty pool, up to the first exec's result.
func (l *lab) createCold() float64 {
	l.settle()
	var id string
	elapsed := timed(func() { id = l.newSandbox() })
	l.terminate(id)
	return elapsed
}

func (l *lab) execs() []row {
	id, machine := l.newSandbox(), l.bare.newVM()
	defer destroy(machine)
	l.settle()
	var served, direct series
	const warmUp = 10
	for range warmUp + 10*l.samples {
		served, direct = append(served, timed(func() { l.execNoop(id) })), append(direct, timed(func() { l.bare.exec(machine.Client, noop) }))
	}
	baseline := direct[warmUp:].summary("ms")
	// The API may add 10% or 1 ms, whichever is more.
	return []row{atMost(max(1.1, (baseline.P50+1)/baseline.P50), "Exec through the API", served[warmUp:].summary("ms"), "the bare agent", baseline)}
}
