package main

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"os"

	"mitos.run/mitos/api"
)

// files measures the transfer of a large file in each direction, and the memory that the daemon needs for it.
func (l *lab) files() []row {
	const size, path = 256, "/workspace/file"
	content := make([]byte, size<<20)
	must(rand.Read(content))
	id, machine := l.newSandbox(), l.bare.newVM()
	defer destroy(machine)
	sandbox := l.server.Sandbox(id)

	check(os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", l.daemon.PID), []byte("5"), 0)) // resets the daemon's peak memory, VmHWM
	before := statusField(l.daemon.PID, "VmRSS")
	var rates [4]series
	for range l.fewSamples() {
		for i, transfer := range []func() error{
			func() error { return sandbox.WriteFile(l.ctx, path, bytes.NewReader(content), 0) },
			func() error { return machine.WriteFile(l.ctx, path, api.FileOptions{}, bytes.NewReader(content)) },
			func() error { return sandbox.ReadFile(l.ctx, path, io.Discard) },
			func() error { return machine.ReadFile(l.ctx, path, io.Discard) },
		} {
			l.settle()
			rates[i] = append(rates[i], size*1000/timed(func() { check(transfer()) }))
		}
		check(sandbox.Remove(l.ctx, path))
		check(machine.Remove(l.ctx, path))
	}
	return []row{
		atLeast(0.7, "A 256 MiB file, in", rates[0].summary("MiB/s"), "the bare channel", rates[1].summary("MiB/s")),
		atLeast(0.7, "A 256 MiB file, out", rates[2].summary("MiB/s"), "the bare channel", rates[3].summary("MiB/s")),
		atMost(0.1, "The daemon's peak growth during those transfers", single(statusField(l.daemon.PID, "VmHWM")-before, "MiB"), "the file", single(size, "MiB")),
	}
}
