package main

import (
	"fmt"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
)

const siblings = 16

func (l *lab) newParent(memory api.Quantity) string {
	return l.create(api.CreateRequest{Image: image, Resources: api.Resources{Memory: memory}})
}

func (l *lab) pauseAfter(parent, prepare string) float64 {
	l.sh(parent, prepare)
	l.settle()
	forked := l.fork(parent, 1)
	l.terminate(forked.Sandboxes[0].ID)
	return forked.PauseMS
}

// firstPause is the pause of a new parent's first fork, which is its longest.
func (l *lab) firstPause(memory api.Quantity, prepare string) float64 {
	defer l.terminateAll()
	return l.pauseAfter(l.newParent(memory), prepare)
}

func (l *lab) pauses() []row {
	const dirty = "exec head -c 5M /dev/urandom > /dev/shm/dirty"
	var small, second, large, written, busy, full series
	for range l.samples {
		parent := l.newParent("512Mi")
		small = append(small, l.pauseAfter(parent, dirty))
		second = append(second, l.pauseAfter(parent, dirty))
		l.terminate(parent)
		full, large = append(full, l.bare.fullSnapshot(dirty)), append(large, l.firstPause("4Gi", dirty))
	}
	for range l.few() {
		written = append(written, l.firstPause("512Mi", fillDisk(1024)+"; "+dirty))
		busy = append(busy, l.firstPause("512Mi", holdMemory(256)))
	}
	pause := small.summary("ms")
	return []row{
		atMost(1.0/20, "Parent's pause, 5 MiB dirty, 512 MiB guest", pause, "a full snapshot's", full.summary("ms")),
		reported("The same in its second fork", second.summary("ms"), "a full snapshot's", full.summary("ms")),
		atMost(1.5, "The same at 4 GiB", large.summary("ms"), "that pause", pause),
		atMost(1.5, "The same with 1 GiB on its disk", written.summary("ms"), "that pause", pause),
		reported("Parent's pause, 256 MiB dirty", busy.summary("ms"), "a full snapshot's", full.summary("ms")),
	}
}

// forkAndAsk times a fork, until every child has run a command.
func (l *lab) forkAndAsk(parent string, replicas int, request api.ExecRequest) (elapsed float64, children []api.Sandbox) {
	l.settle()
	elapsed = timed(func() {
		children = l.fork(parent, replicas).Sandboxes
		var asking errgroup.Group
		for _, child := range children {
			asking.Go(func() error { return l.run(child.ID, request) })
		}
		check(asking.Wait())
	})
	return elapsed, children
}

func (l *lab) timeFork(parent string, replicas int) float64 {
	elapsed, children := l.forkAndAsk(parent, replicas, api.ExecRequest{Argv: []string{noop}})
	for _, child := range children {
		l.terminate(child.ID)
	}
	return elapsed
}

func (l *lab) forks() []row {
	var one, many, restore series
	measure := func(replicas int) float64 {
		defer l.terminateAll()
		return l.timeFork(l.ready(), replicas)
	}
	// The first large fork teaches the daemon how many VMMs to start ahead.
	measure(siblings)
	for i := range l.samples {
		one, restore = append(one, measure(1)), append(restore, l.bare.restore())
		if i%2 == 0 {
			many = append(many, measure(siblings))
		}
	}
	rounds := max(float64(siblings)/float64(cores()), 1)
	return []row{
		atMost(1.5, "Fork call to the child's first exec result", one.summary("ms"), "bare restore to first exec", restore.summary("ms")),
		atMost(1.2, "16 children all answering", many.summary("ms"), "(16 ÷ cores) × one child", one.times(rounds).summary("ms")),
	}
}

func (l *lab) depth() []row {
	const depth = 20
	// Every generation writes to its disk, so that each adds a layer.
	write := func(id string, generation int) { l.sh(id, fmt.Sprintf("echo data > %d; sync", generation)) }
	shallow, deep := l.ready(), l.ready()
	write(shallow, 0)
	for generation := range depth - 1 {
		write(deep, generation)
		parent := deep
		deep = l.fork(parent, 1).Sandboxes[0].ID
		l.terminate(parent)
	}
	write(deep, depth)
	var first, last series
	for range l.samples {
		first, last = append(first, l.timeFork(shallow, 1)), append(last, l.timeFork(deep, 1))
	}
	return []row{atMost(1.2, "Fork at depth 20", last.summary("ms"), "depth 1", first.summary("ms"))}
}
