package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/testbed"
)

const (
	image = "python"
	// emptyPool keeps no spares, and warmPool one.
	emptyPool, warmPool = "empty", "warm"
	noop                = "/bin/true"
)

// lab is a daemon, reached over loopback, and the means to run the same VMs without one.
type lab struct {
	ctx     context.Context
	samples int

	bed    *testbed.Bed
	home   home.Dir
	daemon *testbed.Daemon
	server *client.Client
	bare   *bare
	// stock is measured once, for all the rows that compare with it.
	stock [snapshotLoad + 1]expense
}

func cores() int { return runtime.NumCPU() }

func (l *lab) few() int { return max(l.samples/4, 1) }

func (l *lab) open() {
	l.bed = must(testbed.Prepare(l.ctx, "shell", image))
	l.home = must(l.bed.NewHome(l.ctx))
	l.startDaemon(siblings)
	l.addPool(emptyPool, 0)
	l.bare = l.newBare()
}

// startDaemon replaces any earlier daemon with one that starts at most so many VMMs ahead.
func (l *lab) startDaemon(spareVMMs int) {
	if l.daemon != nil {
		l.daemon.Stop(syscall.SIGTERM)
	}
	l.daemon = must(testbed.Start(l.bed.Daemon(l.home, "--addr", "127.0.0.1:0", "--spare-vmms", fmt.Sprint(spareVMMs), "--overcommit", "16"), l.home))
	l.server = must(client.New(l.ctx, client.Options{URL: l.daemon.URL}))
}

func (l *lab) close() error {
	if l.daemon != nil {
		l.daemon.Stop(syscall.SIGTERM)
	}
	if l.home == "" {
		return nil
	}
	return errors.Join(l.bed.RemoveHome(context.WithoutCancel(l.ctx), l.home), l.bed.Close())
}

func (l *lab) addPool(name string, replicas int) {
	must(l.server.CreatePool(l.ctx, api.PoolRequest{Name: name, PoolSpec: api.PoolSpec{Image: image, PoolSize: api.PoolSize{Replicas: &replicas}}}))
}

func (l *lab) create(request api.CreateRequest) string {
	// Networking is on. Nothing is sent to this name.
	request.Network.Allow = append(request.Network.Allow, "allowed.test")
	return must(l.server.Create(l.ctx, request)).ID
}

// ready returns a sandbox from the empty pool that has answered once.
func (l *lab) ready() string {
	id := l.create(api.CreateRequest{Pool: emptyPool})
	l.answer(id)
	return id
}

func (l *lab) run(id string, request api.ExecRequest) error {
	request.TimeoutMS = time.Hour.Milliseconds()
	result, err := l.server.Sandbox(id).Exec(l.ctx, request)
	if err == nil && result.ExitCode != 0 {
		err = fmt.Errorf("%s%s exited with %d: %s", request.Command, request.Argv, result.ExitCode, result.Stderr)
	}
	return err
}

func (l *lab) answer(id string) { check(l.run(id, api.ExecRequest{Argv: []string{noop}})) }

func (l *lab) sh(id, line string) { check(l.run(id, api.ExecRequest{Command: line})) }

func (l *lab) fork(id string, replicas int) api.ForkResult {
	return must(l.server.Sandbox(id).Fork(l.ctx, api.ForkRequest{Replicas: &replicas}))
}

func (l *lab) terminate(id string) { check(l.server.Sandbox(id).Terminate(l.ctx)) }

func (l *lab) terminateAll() {
	for _, sandbox := range must(l.server.List(l.ctx)) {
		l.terminate(sandbox.ID)
	}
}

// settle waits until the daemon has done its background work, so that no sample pays for the one before.
func (l *lab) settle() {
	const window, patience = 100 * time.Millisecond, 300
	time.Sleep(2 * window)
	for range patience {
		before := idleTime()
		if time.Sleep(window); idleTime()-before > window*time.Duration(cores())-window*45/100 {
			return
		}
	}
}

func idleTime() time.Duration {
	var user, nice, system, idle, waiting int64
	must(fmt.Sscanf(string(must(os.ReadFile("/proc/stat"))), "cpu %d %d %d %d %d", &user, &nice, &system, &idle, &waiting))
	return time.Duration(idle+waiting) * 10 * time.Millisecond
}

// timed returns the milliseconds that work takes.
func timed(work func()) float64 {
	began := time.Now()
	work()
	return float64(time.Since(began).Microseconds()) / 1000
}

// statusField reads a size from a process's status, in mebibytes.
func statusField(pid int, name string) (mebibytes float64) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)))), name+":")
	must(fmt.Sscan(rest, &mebibytes))
	return mebibytes / 1024
}
