package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/process"
)

// Daemon is a running forkd.
type Daemon struct {
	Home home.Dir
	URL  string
	PID  int

	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs cmd, which must start forkd on the given state folder, and waits until the daemon listens.
func Start(cmd *exec.Cmd, state home.Dir) (*Daemon, error) {
	log, err := os.OpenFile(state.Log(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	d := &Daemon{Home: state, PID: cmd.Process.Pid, cmd: cmd, exited: make(chan struct{})}
	go func() { _ = cmd.Wait(); close(d.exited) }()
	for {
		if owner, _ := state.Owner(); owner != nil && owner.PID == d.PID && owner.URL != "" {
			d.URL = owner.URL
			return d, nil
		}
		select {
		case <-d.exited:
			return nil, fmt.Errorf("forkd exited:\n%s", d.Log())
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// Stop sends the daemon a signal, and waits until it has ended.
func (d *Daemon) Stop(signal syscall.Signal) {
	_ = d.cmd.Process.Signal(signal) // it may have ended already
	<-d.exited
}

// ExitCode returns the exit code of a stopped daemon, or -1 if a signal killed it.
func (d *Daemon) ExitCode() int { return d.cmd.ProcessState.ExitCode() }

// Log returns the output of every daemon that has run on this state folder.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(d.Home.Log())
	return string(log)
}

// RemoveHome stops the state folder's daemon if one is running, kills any VM that is left, and removes the folder.
func (b *Bed) RemoveHome(ctx context.Context, state home.Dir) error {
	err := run(b.Command(ctx, state, "mitos", "daemon", "stop"))
	entries, _ := os.ReadDir(state.VMs())
	for _, entry := range entries {
		err = errors.Join(err, process.Reclaim(filepath.Join(state.VMs(), entry.Name())))
	}
	return errors.Join(err, diskstore.Unmount(state), os.RemoveAll(string(state)))
}

// Daemon returns the command that runs forkd on a state folder.
func (b *Bed) Daemon(state home.Dir, flags ...string) *exec.Cmd {
	return b.Command(context.Background(), state, "forkd", flags...)
}
