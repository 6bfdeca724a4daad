package main

// This file measures how long a fork takes, and how long it pauses the parent.

import (
	"fmt"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
)

// manyChildren is the size of a large fork.
const manyChildren = 16

func (l *lab) newParent(memory api.Quantity) string {
	return l.create(api.CreateRequest{Image: image, Resources: api.Resources{Memory: memory}})
}

// pauseAfter runs a command in the parent, forks the parent, and returns the parent's pause in milliseconds.
func (l *lab) pauseAfter(parent, prepare string) float64 {
	l.sh(parent, prepare)
	l.settle()
	forked := l.fork(parent, 1)
	l.terminate(forked.Sandboxes[0].ID)
	return forked.PauseMS
}

// firstPause returns the pause in a new parent's first fork, which is longer than in its later forks.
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
	for range l.fewSamples() {
		written = append(written, l.firstPause("512Mi", fillDisk(1024)+"; "+dirty))
		busy = append(busy, l.firstPause("512Mi", holdMemory(256)))
	}
	pause := small.summary("ms")
	return []row{
		atMost(1.0/20, "Parent's pause, 5 MiB dirty, 512 MiB guest", pause, "a full snapshot's", full.summary("ms")),
		reported("Parent's pause, second fork", second.summary("ms"), "a full snapshot's", full.summary("ms")),
		atMost(1.5, "Parent's pause, 4 GiB guest", large.summary("ms"), "the pause at 512 MiB", pause),
		atMost(1.5, "Parent's pause, 1 GiB on its disk", written.summary("ms"), "the pause at 512 MiB", pause),
		reported("Parent's pause, 256 MiB dirty", busy.summary("ms"), "a full snapshot's", full.summary("ms")),
	}
}

// forkAndRun times a fork, until every child has run a command.
func (l *lab) forkAndRun(parent string, replicas int, request api.ExecRequest) (elapsed float64, children []api.Sandbox) {
	l.settle()
	elapsed = timed(func() {
		children = l.fork(parent, replicas).Sandboxes
		var running errgroup.Group
		for _, child := range children {
			running.Go(func() error { return l.run(child.ID, request) })
		}
		check(running.Wait())
	})
	return elapsed, children
}

func (l *lab) timeFork(parent string, replicas int) float64 {
	elapsed, children := l.forkAndRun(parent, replicas, api.ExecRequest{Argv: []string{noop}})
	for _, child := range children {
		l.terminate(child.ID)
	}
	return elapsed
}

func (l *lab) forks() []row {
	var one, many, restore series
	measure := func(replicas int) float64 {
		defer l.terminateAll()
		return l.timeFork(l.newSandbox(), replicas)
	}
	// The first large fork teaches the daemon how many prestarted VMMs to keep.
	measure(manyChildren)
	for i := range l.samples {
		one, restore = append(one, measure(1)), append(restore, l.bare.restore())
		if i%2 == 0 {
			many = append(many, measure(manyChildren))
		}
	}
	rounds := max(float64(manyChildren)/float64(cores()), 1)
	return []row{
		atMost(1.5, "Fork call to the child's first exec result", one.summary("ms"), "bare restore to first exec", restore.summary("ms")),
		atMost(1.2, "16 children all answering", many.summary("ms"), "(16 ÷ cores) × one child", one.times(rounds).summary("ms")),
	}
}

func (l *lab) depth() []row {
	const depth = 20
	// Every generation writes to its disk, so that each adds a layer.
	write := func(id string, generation int) { l.sh(id, fmt.Sprintf("echo data > %d; sync", generation)) }
	shallow, deep := l.newSandbox(), l.newSandbox()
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
