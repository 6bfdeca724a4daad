package main

import (
	"fmt"
	"os"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/test/dockerbed"
	"mitos.run/mitos/test/testbed"
)

const (
	composeExample = "examples/compose/compose.yaml"
	// askWebService ends when the example's web service has answered from its database.
	askWebService = "until curl -sf localhost:8000; do sleep 0.1; done"
)

// compose compares forking a running stack of a web service and PostgreSQL with starting that stack.
func (l *lab) compose() []row {
	stack, stop := l.withComposeTemplate()
	defer stop()
	parent := stack.create(api.CreateRequest{Template: "notes"})
	stack.sh(parent, "curl -sf -d note localhost:8000")
	var forked, started series
	for range l.fewSamples() {
		stack.settle()
		var child string
		forked = append(forked, timed(func() {
			child = stack.fork(parent, 1).Sandboxes[0].ID
			stack.sh(child, askWebService)
		}))
		stack.terminate(child)
	}
	stack.terminate(parent)
	for range l.fewSamples() {
		// The baseline has its images already pulled and built. Only the containers, their network and their volume are new.
		fresh := stack.create(api.CreateRequest{Template: "notes"})
		stack.sh(fresh, "docker compose down --volumes --timeout 0")
		stack.settle()
		started = append(started, timed(func() { stack.sh(fresh, "docker compose up --detach && "+askWebService) }))
		stack.terminate(fresh)
	}
	return []row{atMost(0.1, "Fork a Compose stack, to its web service's first answer", forked.summary("ms"), "`docker compose up` in a fresh sandbox", started.summary("ms"))}
}

// withComposeTemplate returns a lab with a daemon of its own, which has built the Compose example as the template "notes".
func (l *lab) withComposeTemplate() (_ *lab, stop func()) {
	bed := must(dockerbed.Prepare(l.ctx, l.bed))
	registry, stopRegistry, err := bed.ServeRegistry(l.ctx, must(os.MkdirTemp(bed.Scratch, "registry-")))
	check(err)
	defer stopRegistry()
	check(bed.PushImages(l.ctx, registry))

	stack := &lab{ctx: l.ctx, home: must(bed.NewHome(l.ctx))}
	stack.daemon = must(testbed.Start(bed.Daemon(stack.home, "--addr", "127.0.0.1:0", "--registry-mirror", registry, "--spare-vmms", "2"), stack.home))
	stop = func() {
		stack.daemon.Stop(syscall.SIGTERM)
		check(bed.RemoveHome(l.ctx, stack.home))
	}
	stack.server = must(client.New(l.ctx, client.Options{URL: stack.daemon.URL}))
	build := bed.Command(l.ctx, stack.home, "mitos", "--url", stack.daemon.URL, "template", "build", "--name", "notes", "--compose", composeExample)
	if output, err := build.CombinedOutput(); err != nil {
		stop()
		check(fmt.Errorf("build %s, from the checkout's top folder: %w\n%s", composeExample, err, output))
	}
	return stack, stop
}
