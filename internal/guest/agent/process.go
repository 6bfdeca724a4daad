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

// rememberedProcesses is how many background commands are remembered after they have ended.
const rememberedProcesses = 128

// processTable owns every command. Commands do not belong to a connection, so a snapshot may cut the connection at any time.
type processTable struct {
	workload *workload
	files    *fileTable
	budget   *outputBudget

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
	t := &processTable{workload: workload, files: files, budget: newOutputBudget(), running: map[int]*process{}}
	childExits := make(chan os.Signal, 1)
	signal.Notify(childExits, syscall.SIGCHLD)
	go func() {
		for range childExits {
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
	// Hold the lock across the spawn, so that reap cannot collect the PID before it is in the table.
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &process{id: request.ID, argv: abbreviate(request.Argv), dir: abbreviate([]string{path.Clean(request.Dir)})[0], started: time.Now(), reseeds: request.Reseed, group: g}
	if p.child, err = spawn(request, input, g); err != nil {
		t.workload.release(g)
		return protocol.Process{}, err
	}
	p.output = newOutput(p.outputs, request.Attached, t.budget)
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

// reap collects one ended child, which may be a command or an orphan. It reports whether there was one.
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
	exit := protocol.Exit{Code: status.ExitStatus(), Duration: int64(time.Since(p.started)), TimedOut: p.timedOut, OutOfMemory: p.group.checkOutOfMemory()}
	if status.Signaled() {
		exit.Code = 128 + int(status.Signal())
	}
	if p.timeout != nil {
		p.timeout.Stop()
	}
	input, _ := p.stdin.Stat() // nil if standard input is no open pipe
	p.stdin.Close()
	p.output.finish(exit, descendants{t.workload, p.group.dir.Name(), input})
	t.workload.release(p.group)
	p.group = nil
	t.forgetOldest()
	return true
}

func (t *processTable) forgetOldest() {
	ended := 0
	for _, p := range slices.Backward(slices.Clone(t.processes)) {
		if exit, attached := p.output.status(); exit != nil && !attached {
			ended++
			if ended > rememberedProcesses {
				t.drop(p)
			}
		}
	}
}

func (t *processTable) drop(p *process) {
	t.processes = slices.DeleteFunc(t.processes, func(other *process) bool { return other == p })
	t.budget.track(p.output, false)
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

// reseed sends SIGURG to each command that asked for it.
// It runs while the workload is frozen, so each process handles the signal before it does anything else.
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

// forget removes a command from the table. If the command is still running, it is killed with all its descendants.
func (t *processTable) forget(request protocol.ProcessRef) error {
	return t.with(request.ID, func(p *process) error {
		t.drop(p)
		if p.group == nil {
			return nil
		}
		return p.group.kill()
	})
}
