package main

// This file measures building, pushing and pulling a template, at first and after a small change.

import (
	"context"
	"fmt"
	"os"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/test/testbed"
)

// filler is a build step that writes a given number of bytes. They compress as well as the pack's libraries do, and no chunk of them repeats.
const filler = `RUN python <<EOT
import glob, random
sample = b"".join(open(p, "rb").read(1 << 20) for p in sorted(glob.glob("/usr/lib/*-gnu/lib*.so.*.*"))[:128])
for n in range(%d // len(sample)):
    open(f"filler{n}", "wb").write(sample.translate(bytes(random.sample(range(256), 256))))
EOT
`

func (l *lab) templates() []row {
	var packSize int64
	for _, t := range must(l.server.Templates(l.ctx)) {
		if t.Name == template.DefaultName(image) {
			packSize = t.SizeBytes
		}
	}
	return append(l.templateRows("1×", "RUN echo > first\n"), l.templateRows("10×", fmt.Sprintf(filler, 9*packSize))...)
}

func (l *lab) templateRows(size, step string) []row {
	const name = "app"
	data := must(os.MkdirTemp(l.bed.Scratch, "registry-"))
	defer os.RemoveAll(data)
	registry, stop, err := l.bed.ServeRegistry(l.ctx, data)
	check(err)
	defer stop()
	seconds := func(work func()) summary { l.settle(); return single(timed(work)/1000, "s") }
	build := func(last string) summary {
		return seconds(func() {
			must(l.server.BuildTemplate(l.ctx, api.TemplateRequest{Name: name, TemplateSpec: api.TemplateSpec{Dockerfile: "FROM " + image + "\n" + step + last}}))
			l.execNoop(l.create(api.CreateRequest{Template: name}))
		})
	}
	push := func() (took, moved summary) {
		took = seconds(func() {
			moved = single(mebibytes(must(l.server.PushTemplate(l.ctx, name, api.PushRequest{Ref: registry + "/" + name})).MovedBytes), "MiB")
		})
		return took, moved
	}
	other, closeOther := l.emptyNode()
	defer closeOther()
	pull := func() summary {
		return seconds(func() {
			must(other.PullTemplate(l.ctx, api.PullRequest{Ref: registry + "/" + name}))
			must(other.Sandbox(must(other.Create(l.ctx, api.CreateRequest{Template: name})).ID).Exec(l.ctx, api.ExecRequest{Argv: []string{noop}}))
		})
	}

	first := build("")
	firstPush, all := push()
	firstPull, rebuild := pull(), build("RUN echo > small")
	nextPush, little := push()
	rows := []row{
		reported("Rebuild that adds a small file, at "+size, rebuild, "the first build", first),
		reported("Push after the rebuild, at "+size, nextPush, "the first push", firstPush),
		atMost(0.1, "Bytes pushed after the rebuild, at "+size, little, "the first push", all),
		reported("Pull after the rebuild, at "+size, pull(), "the first pull", firstPull),
	}
	l.terminateAll()
	check(l.server.RemoveTemplate(l.ctx, name))
	return rows
}

// emptyNode starts a second daemon, which has no template.
func (l *lab) emptyNode() (_ *client.Client, stop func()) {
	state := must(l.bed.NewHome(l.ctx))
	check(os.RemoveAll(state.Templates()))
	daemon := must(testbed.Start(l.bed.Daemon(state), state))
	return must(client.New(l.ctx, client.Options{URL: daemon.URL})), func() {
		daemon.Stop(syscall.SIGTERM)
		check(l.bed.RemoveHome(context.WithoutCancel(l.ctx), state))
	}
}
