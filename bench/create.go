package main

import "mitos.run/mitos/api"

// Samples of a measure and of its floor alternate, so that a host whose speed drifts affects both alike.

func (l *lab) creates() []row {
	var warm, repeat, empty, restore, cold, coldRestore, boot series
	l.addPool(warmPool, 1)
	for range l.samples {
		for l.settle(); must(l.server.Pool(l.ctx, warmPool)).Ready == 0; {
			l.settle()
		}
		var id string
		warm = append(warm, timed(func() { id = l.create(api.CreateRequest{Pool: warmPool}); l.answer(id) }))
		repeat = append(repeat, timed(func() { l.answer(id) }))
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
	l.startDaemon(siblings)
	for range l.few() {
		boot = append(boot, l.bare.boot())
	}
	return []row{
		atMost(1.3, "Warm pool: create to first exec result", warm.summary("ms"), "a repeat of that exec", repeat.summary("ms")),
		atMost(1.0/50, "Warm pool, against a cold boot", warm.summary("ms"), "bare boot to first exec", boot.summary("ms")),
		atMost(1.1, "Empty pool: create to first exec result", empty.summary("ms"), "bare restore to first exec", restore.summary("ms")),
		atMost(1.25, "The same with no VMM started ahead", cold.summary("ms"), "bare restore to first exec", coldRestore.summary("ms")),
	}
}

func (l *lab) createCold() float64 {
	l.settle()
	var id string
	elapsed := timed(func() { id = l.ready() })
	l.terminate(id)
	return elapsed
}

func (l *lab) execs() []row {
	id, machine := l.ready(), l.bare.ready()
	defer destroy(machine)
	l.settle()
	var served, direct series
	const warmUp = 10
	for range warmUp + 10*l.samples {
		served, direct = append(served, timed(func() { l.answer(id) })), append(direct, timed(func() { l.bare.exec(machine.Client, noop) }))
	}
	floor := direct[warmUp:].summary("ms")
	return []row{atMost(max(1.1, (floor.P50+1)/floor.P50), "Exec through the API", served[warmUp:].summary("ms"), "the bare agent", floor)}
}
