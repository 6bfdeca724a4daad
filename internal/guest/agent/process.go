package agent

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path"
	"slices"
	"sync"
	"syscall"
	"time"

	"mitos.run/mitos/internal/guest/protocol"
)

// rememberedProcesses bounds the background commands that are kept after their end.
const rememberedProcesses = 128

// processTable owns every command. Commands outlive connections, so a snapshot may cut one at any time.
type processTable struct {
	workload *workload
	files    *fileTable
	history  *history

	mu        sync.Mutex
	processes []*process
	running   map[int]*process
}

type process struct {
	child
	id      string
	argv    []string
	dir     string
	started time.Time
	output  *output
	reseeds bool

	group    *group // nil once the command has ended
	timeout  *time.Timer
	timedOut bool
}

func newProcessTable(workload *workload, files *fileTable) *processTable {
	t := &processTable{workload: workload, files: files, history: newHistory(), running: map[int]*process{}}
	deaths := make(chan os.Signal, 1)
	signal.Notify(deaths, syscall.SIGCHLD)
	go func() {
		for range deaths {
			for t.reap() {
			}
		}
	}()
	return t
}

func (t *processTable) start(request protocol.Start) (protocol.Process, error) {
	input, err := t.files.takeInput(request.Input)
	if err != nil {
		return protocol.Process{}, err
	}
	defer input.Close()
	if _, err := t.find(request.ID); err == nil {
		return protocol.Process{}, fmt.Errorf("process %s: %w", request.ID, syscall.EEXIST)
	}
	g, err := t.workload.acquire()
	if err != nil {
		return protocol.Process{}, err
	}
	// Held across the spawn, so that the reaper cannot meet a PID before it is known here.
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &process{id: request.ID, argv: abbreviate(request.Argv), dir: abbreviate([]string{path.Clean(request.Dir)})[0], started: time.Now(), reseeds: request.Reseed, group: g}
	if p.child, err = spawn(request, input, g); err != nil {
		t.workload.release(g)
		return protocol.Process{}, err
	}
	p.output = newOutput(p.outputs, request.Attached, t.history)
	if request.Timeout > 0 {
		p.timeout = time.AfterFunc(time.Duration(request.Timeout), func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			p.timedOut = p.group != nil && p.group.kill() == nil
		})
	}
	t.processes, t.running[p.pid] = append(t.processes, p), p
	return p.describe(), nil
}

// reap collects one child, ours or an orphan, and reports whether there was one.
func (t *processTable) reap() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	var status syscall.WaitStatus
	pid, _ := syscall.Wait4(-1, &status, syscall.WNOHANG, nil)
	p := t.running[pid]
	if p == nil {
		return pid > 0
	}
	delete(t.running, pid)
	exit := protocol.Exit{Code: status.ExitStatus(), Duration: int64(time.Since(p.started)), TimedOut: p.timedOut}
	if status.Signaled() {
		exit.Code = 128 + int(status.Signal())
	}
	if p.timeout != nil {
		p.timeout.Stop()
	}
	p.stdin.Close()
	p.output.finish(exit)
	t.workload.release(p.group)
	p.group = nil
	t.forgetOldest()
	return true
}

func (t *processTable) forgetOldest() {
	ended := 0
	for _, p := range slices.Backward(slices.Clone(t.processes)) {
		if exit, attached := p.output.status(); exit != nil && !attached {
			if ended++; ended > rememberedProcesses {
				t.drop(p)
			}
		}
	}
}

func (t *processTable) drop(p *process) {
	t.processes = slices.DeleteFunc(t.processes, func(other *process) bool { return other == p })
	t.history.track(p.output, false)
	p.output.detach()
}

// with runs use on a command, under the table's lock.
func (t *processTable) with(id string, use func(*process) error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.IndexFunc(t.processes, func(p *process) bool { return p.id == id })
	if i < 0 {
		return fmt.Errorf("process %s: %w", id, syscall.ESRCH)
	}
	return use(t.processes[i])
}

func (t *processTable) find(id string) (found *process, err error) {
	err = t.with(id, func(p *process) error { found = p; return nil })
	return found, err
}

// reseed runs while the workload is frozen, so the signal is the first thing that each process meets.
func (t *processTable) reseed() (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for pid, p := range t.running {
		if p.reseeds {
			err = errors.Join(err, syscall.Kill(pid, syscall.SIGURG))
		}
	}
	return err
}

func (t *processTable) signal(request protocol.Signal) error {
	return t.with(request.ID, func(p *process) error {
		if p.group == nil {
			return nil
		}
		return syscall.Kill(-p.pid, syscall.Signal(request.Number))
	})
}

// forget drops a command's record. If it still runs, it is killed with all that it started.
func (t *processTable) forget(request protocol.ProcessRef) error {
	return t.with(request.ID, func(p *process) error {
		t.drop(p)
		if p.group == nil {
			return nil
		}
		return p.group.kill()
	})
}
