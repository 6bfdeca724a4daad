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

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm/cgroup"
)

// Process is a running VMM. It is held by a pidfd, so a signal can never reach another process.
type Process struct {
	PID   int
	Group cgroup.Group

	pidfd   *os.File
	console *console
	exited  chan struct{}
}

// Start runs cmd in a session of its own, with its output going to the console, and records it in dir.
// First makeGroup may make a cgroup for it, which it must record before it creates anything.
func Start(dir string, makeGroup func(record func(cgroup.Group) error) error, cmd *exec.Cmd) (_ *Process, err error) {
	defer func() {
		if err != nil {
			err = errors.Join(err, recordedGroup(dir).Remove())
		}
	}()
	err = makeGroup(func(group cgroup.Group) error {
		return jsonfile.Write(filepath.Join(dir, groupFile), groupRecord{groupVersion, group})
	})
	if err != nil {
		return nil, err
	}
	enclosure, err := recordedGroup(dir).Enclose(cmd.SysProcAttr)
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

// Enlist records in dir a process that somebody else has started. It also returns where that is to write its output.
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
	raw, err := p.pidfd.SyscallConn()
	if err != nil {
		return
	}
	err = raw.Read(func(fd uintptr) bool {
		if !hasExited(fd) {
			return false
		}
		// This fails for an adopted process, which its new parent reaps.
		_ = unix.Waitid(unix.P_PIDFD, int(fd), new(unix.Siginfo), unix.WEXITED, nil)
		return true
	})
	if err == nil {
		p.console.drain()
		if p.Group.RanOutOfMemory() {
			p.console.add([]byte("\nmitos: the VMM was killed for lack of memory, at its own limit or the host's\n"))
		}
		close(p.exited)
	}
}

func hasExited(pidfd uintptr) bool {
	for {
		if ready, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 0); err == nil {
			return ready > 0
		}
	}
}

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Console returns the last that the process printed.
func (p *Process) Console() []byte { return p.console.bytes() }

// Signal sends one. A process that has just ended is no error, but one that was let go of is.
func (p *Process) Signal(signal syscall.Signal) error {
	return p.control(func(pidfd int) { _ = unix.PidfdSendSignal(pidfd, signal, nil, 0) })
}

// Kill ends the process and waits for that.
func (p *Process) Kill() {
	if p.Signal(syscall.SIGKILL) == nil {
		<-p.exited
		_ = p.Group.Remove() // Reclaim tries again, and tells
	}
	p.Detach()
}

// Detach lets go of the process.
func (p *Process) Detach() {
	p.pidfd.Close()
	p.console.close()
}

// Attempt runs steps that the process cannot do without. If they fail, or ctx ends first, it kills the process
// and adds its last words to the error.
func (p *Process) Attempt(ctx context.Context, steps func() error) error {
	spare := context.AfterFunc(ctx, p.Kill)
	cause := steps()
	if !spare() {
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

// HoldsSecrets keeps a Detach from writing the console to disk.
func (p *Process) HoldsSecrets() { p.console.unsaved.Store(true) }
