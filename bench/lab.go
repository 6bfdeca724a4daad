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
	// emptyPool keeps no spares. warmPool keeps spares, and exists only while a group needs it.
	emptyPool, warmPool = "empty", "warm"
	noop                = "/bin/true"
)

// lab is what the benchmarks on one host share: a daemon that is reached over loopback, and a way to run the same VMs with no daemon.
type lab struct {
	ctx     context.Context
	samples int

	bed    *testbed.Bed
	home   home.Dir
	daemon *testbed.Daemon
	server *client.Client
	bare   *bare
	// metricsAddress is where the daemon serves its metrics.
	metricsAddress string
	// stock holds the cost of each step of stock Firecracker. The steps are measured once, for all the rows that need them.
	stock [snapshotLoad + 1]cost
}

func cores() int { return runtime.NumCPU() }

// fewSamples is the number of samples of a slow measure.
func (l *lab) fewSamples() int { return max(l.samples/4, 1) }

func (l *lab) open() {
	l.bed = must(testbed.Prepare(l.ctx, "shell", image))
	l.home = must(l.bed.NewHome(l.ctx))
	l.metricsAddress = must(testbed.FreeAddress())
	l.startDaemon(manyChildren)
	l.addPool(emptyPool, 0)
	l.bare = l.newBare()
}

// startDaemon stops any earlier daemon, and starts a daemon that keeps at most this many prestarted VMMs.
func (l *lab) startDaemon(spareVMMs int) {
	if l.daemon != nil {
		l.daemon.Stop(syscall.SIGTERM)
	}
	command := l.bed.Daemon(l.home, "--addr", "127.0.0.1:0", "--metrics-addr", l.metricsAddress, "--spare-vmms", fmt.Sprint(spareVMMs), "--overcommit", "16")
	l.daemon = must(testbed.Start(command, l.home))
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

// awaitSpares waits until a pool has this many spares, and the host is quiet.
func (l *lab) awaitSpares(pool string, count int) {
	for must(l.server.Pool(l.ctx, pool)).Ready < count {
		l.settle()
	}
	l.settle()
}

// withNetwork turns a sandbox's networking on, by allowing a name to which nothing is sent.
func withNetwork(request api.CreateRequest) api.CreateRequest {
	request.Network.Allow = append(request.Network.Allow, "allowed.test")
	return request
}

func (l *lab) create(request api.CreateRequest) string {
	return must(l.server.Create(l.ctx, withNetwork(request))).ID
}

// newSandbox returns a sandbox from the empty pool that has run one exec.
func (l *lab) newSandbox() string {
	id := l.create(api.CreateRequest{Pool: emptyPool})
	l.execNoop(id)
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

func (l *lab) execNoop(id string) { check(l.run(id, api.ExecRequest{Argv: []string{noop}})) }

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

// settle waits until the host's CPUs are nearly idle, so that a sample does not include background work left by the previous sample.
func (l *lab) settle() {
	const window, maxWindows = 100 * time.Millisecond, 300
	time.Sleep(2 * window)
	for range maxWindows {
		before := idleTime()
		time.Sleep(window)
		if idleTime()-before > window*time.Duration(cores())-window*45/100 {
			return
		}
	}
}

// idleTime returns how long all CPUs together have been idle since the host booted.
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
