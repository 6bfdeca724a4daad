// Package process runs a VMM so that it outlives the daemon, and finds it again afterwards.
package process

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm/cgroup"
)

// Process is a VMM whose console is being read, and whose end is being watched for.
type Process struct {
	*Handle
	Group cgroup.Group

	console *console
	exited  chan struct{}
	// watched is closed when the goroutine that watches for the end has returned.
	watched chan struct{}
}

// Watch takes the handle over, and starts to read the process's console. If it fails, it closes the handle.
func (h *Handle) Watch() (_ *Process, err error) {
	p := &Process{Handle: h, exited: make(chan struct{}), watched: make(chan struct{})}
	if p.Group, err = readGroup(h.dir); err == nil {
		p.console, err = openConsole(h.dir)
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	go p.watch()
	return p, nil
}

// Start runs cmd in a session of its own, with its output going to the console, and records it in dir.
// It first calls makeGroup, which may make a cgroup for the process. makeGroup must call record before it creates the cgroup.
func Start(dir string, makeGroup func(record func(cgroup.Group) error) error, cmd *exec.Cmd) (_ *Process, err error) {
	var group cgroup.Group
	defer func() {
		if err != nil {
			err = errors.Join(err, group.Remove())
		}
	}()
	err = makeGroup(func(planned cgroup.Group) error {
		group = planned
		return jsonfile.Write(filepath.Join(dir, groupFile), groupRecord{groupVersion, group})
	})
	if err != nil {
		return nil, err
	}
	enclosure, err := group.Enclose(cmd.SysProcAttr)
	if err != nil {
		return nil, err
	}
	defer enclosure.Close()
	output, err := createConsole(dir)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd.Stdout, cmd.Stderr = output, output
	cmd.SysProcAttr.Setsid = true
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p, err := register(dir, cmd.Process.Pid)
	if err != nil {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		return nil, err
	}
	return p, cmd.Process.Release()
}

// Enlist records in dir a process that somebody else has started. It also returns the file to which the process must write its output.
func Enlist(dir string, pid int) (_ *Process, output *os.File, _ error) {
	output, err := createConsole(dir)
	if err != nil {
		return nil, nil, err
	}
	p, err := register(dir, pid)
	if err != nil {
		return nil, nil, errors.Join(err, output.Close())
	}
	return p, output, nil
}

func (p *Process) watch() {
	defer close(p.watched)
	raw, err := p.pidfd.SyscallConn()
	if err != nil {
		return
	}
	if raw.Read(func(fd uintptr) bool { return reap(fd, 0) }) == nil {
		p.console.drain()
		if p.Group.RanOutOfMemory() {
			p.console.add([]byte("\nmitos: the VMM was killed for lack of memory, at its own limit or the host's\n"))
		}
		close(p.exited)
	}
}

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Console returns the end of what the process has printed.
func (p *Process) Console() []byte { return p.console.bytes() }

// Kill ends the process and waits until it has exited.
func (p *Process) Kill() {
	if p.Signal(syscall.SIGKILL) == nil {
		<-p.watched
		_ = p.Group.Remove() // Stop and Reclaim try again, and report a failure
	}
	p.Detach()
}

// Detach stops watching the process, and leaves it running.
func (p *Process) Detach() {
	p.Close()
	p.console.close()
	<-p.watched
}

// Attempt runs steps without which the process is useless. If they fail, or ctx ends first, it kills the process
// and adds the end of its console to the error.
func (p *Process) Attempt(ctx context.Context, steps func() error) error {
	cancelKill := context.AfterFunc(ctx, p.Kill)
	cause := steps()
	if !cancelKill() {
		cause = cmp.Or(cause, ctx.Err())
	}
	if cause == nil {
		return nil
	}
	select {
	case <-p.exited:
	case <-time.After(100 * time.Millisecond):
	}
	p.Kill()
	if said := bytes.TrimSpace(p.Console()); len(said) > 0 {
		return fmt.Errorf("%w; the VMM said: %.2000s", cause, said)
	}
	return cause
}

// MarkSecret keeps a Detach from writing the console to disk.
func (p *Process) MarkSecret() { p.console.secret.Store(true) }

// ConsoleIsSecret reports whether MarkSecret has been called.
func (p *Process) ConsoleIsSecret() bool { return p.console.secret.Load() }
