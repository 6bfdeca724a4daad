// Package localdaemon starts and stops the forkd that serves a user's own state folder. A client uses it when no other server is configured.
package localdaemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/sibling"
)

const (
	// timeout bounds the wait for the daemon to start or to stop.
	timeout      = 2 * time.Minute
	pollInterval = 5 * time.Millisecond
)

// CheckHost returns nil on a system that can run a daemon. On other systems, the programs work only as clients.
func CheckHost() error {
	if runtime.GOOS == "linux" {
		return nil
	}
	return api.NewError(api.CodeSetupFailed, "sandboxes cannot run on this machine", "forkd needs Linux, and this is "+runtime.GOOS,
		"Run forkd on a Linux host and set MITOS_URL to it, or use a kubeconfig whose cluster serves mitos.")
}

// Start returns the running daemon. If there is none, it starts one with these flags.
func Start(ctx context.Context, state home.Dir, flags []string) (*home.Owner, error) {
	if err := CheckHost(); err != nil {
		return nil, err
	}
	if owner, err := state.Owner(); err == nil && owner != nil && owner.URL != "" {
		return owner, nil
	}
	if err := state.Create(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, failure(state, fmt.Sprintf("it did not listen within %s", timeout)))
	defer cancel()
	lock, err := state.Lock(ctx, "start")
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	defer lock.Close()

	var exited <-chan struct{}
	for {
		owner, err := state.Owner()
		switch {
		case err != nil:
			return nil, err
		case owner != nil && owner.URL != "":
			if exited != nil {
				relayWarnings(ctx, state)
			}
			return owner, nil
		case owner == nil && exited == nil:
			if exited, err = launch(state, flags); err != nil {
				return nil, err
			}
		}
		select {
		case <-time.After(pollInterval):
		case <-exited:
			return nil, explainExit(state)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// launch starts forkd in the background. The returned channel is closed if it exits.
func launch(state home.Dir, flags []string) (<-chan struct{}, error) {
	program, err := sibling.Find("forkd")
	if err != nil {
		return nil, err
	}
	if err := os.Rename(state.Log(), state.Log()+".old"); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	log, err := os.OpenFile(state.Log(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := &exec.Cmd{
		Path: program, Args: append([]string{program}, flags...), Env: append(os.Environ(), "MITOS_HOME="+string(state)),
		Stdout: log, Stderr: log, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if len(flags) == 0 {
		cmd.Dir = "/" // so that the daemon keeps no folder busy; this is skipped with flags, which may hold relative paths
	}
	markFilesCloseOnExec()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	exited := make(chan struct{})
	go func() { _ = cmd.Wait(); close(exited) }()
	return exited, nil
}

// markFilesCloseOnExec stops the daemon from holding open, for ever, a pipe or lock that this process was started with.
func markFilesCloseOnExec() {
	descriptors, _ := os.ReadDir("/proc/self/fd")
	for _, descriptor := range descriptors {
		if fd, _ := strconv.Atoi(descriptor.Name()); fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

var (
	warning   = regexp.MustCompile(`level=WARN msg="([^"]*)"`)
	explained = regexp.MustCompile(`(?s)forkd: (.*) \((\w+)\)\n  cause: (.*)\n  fix: +(.*)`)
)

// relayWarnings shows the user the warnings that the new daemon has logged.
func relayWarnings(ctx context.Context, state home.Dir) {
	log, _ := os.ReadFile(state.Log())
	for _, match := range warning.FindAllSubmatch(log, -1) {
		progress.Printf(ctx, "Note: %s.", match[1])
	}
}

// explainExit returns the error that the daemon wrote to its log before it exited.
func explainExit(state home.Dir) error {
	log, _ := os.ReadFile(state.Log())
	if match := explained.FindStringSubmatch(string(log)); match != nil {
		return api.NewError(api.Code(match[2]), match[1], match[3], strings.TrimSpace(match[4]))
	}
	return failure(state, "it exited")
}

func failure(state home.Dir, cause string) error {
	return api.NewError(api.CodeSetupFailed, "the local daemon did not start", cause, fmt.Sprintf("Read %s, and run `mitos doctor`.", state.Log()))
}

// Stop ends the daemon, and waits until it has exited. Its sandboxes keep running.
func Stop(ctx context.Context, state home.Dir, owner *home.Owner) error {
	if owner.PID <= 0 {
		return api.NewError(api.CodeConflict, "cannot stop the daemon", "it runs in another PID namespace", "Stop it from there.")
	}
	if err := syscall.Kill(owner.PID, syscall.SIGTERM); err != nil && !errors.Is(err, syscall.ESRCH) {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout,
		api.NewError(api.CodeConflict, "the daemon did not stop", fmt.Sprintf("it still runs after %s", timeout), fmt.Sprintf("Run `kill -9 %d`.", owner.PID)))
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(pollInterval) {
		if now, err := state.Owner(); err != nil || now == nil || now.PID != owner.PID {
			return err
		}
	}
	return context.Cause(ctx)
}
