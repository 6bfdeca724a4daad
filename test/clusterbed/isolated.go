package clusterbed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"mitos.run/mitos/test/testbed"
)

// runIsolated runs this program again in isolated namespaces, cleans up after it, and returns its exit code.
func runIsolated(options Options) (code int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("a cluster needs root")
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	// The programs must be static, because they go into images that lack the host's C library.
	if err := os.Setenv("CGO_ENABLED", "0"); err != nil {
		return 0, err
	}
	packs := options.Packs
	if options.hasNodes() && !slices.Contains(packs, "shell") {
		// Preparing the shell pack also fetches the kernel and busybox.
		packs = append(packs, "shell")
	}
	var p plan
	if p.Bed, err = testbed.Prepare(ctx, packs...); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, p.Bed.Close()) }()
	if err := p.prepare(ctx, options); err != nil {
		return 0, err
	}
	if p.Cgroups, err = clusterCgroups(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, p.Cgroups.remove()) }()
	if code, err = p.run(ctx); code != 0 {
		err = errors.Join(err, reportLogs(p.logs(), filepath.Join(p.Bed.Cache, "cluster-logs")))
	}
	return code, err
}

func (p plan) run(ctx context.Context) (int, error) {
	self, noSelf := os.Executable()
	text, noText := json.Marshal(p)
	if err := errors.Join(noSelf, noText); err != nil {
		return 0, err
	}
	args := append([]string{filepath.Join(p.dir(), "scripts", "cluster-init.sh"), controlAddress, apiServiceAddress, self}, os.Args[1:]...)
	cmd := exec.CommandContext(ctx, "bash", args...)
	// No proxy can be reached from the isolated namespaces, so proxy variables would only break requests.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return strings.HasSuffix(strings.ToLower(name), "_proxy")
	})
	cmd.Env = append(cmd.Env, planVariable+"="+string(text))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL}
	// Pdeathsig is sent when the thread that started the child ends, so this goroutine must keep its thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	enter := fmt.Appendf(nil, "#!/bin/sh\n[ $# -gt 0 ] || set -- bash\nexec nsenter -t %d -n -m -p env -C \"$PWD\" PATH=%q KUBECONFIG=%q \"$@\"\n",
		cmd.Process.Pid, p.Bed.Bin+":"+os.Getenv("PATH"), filepath.Join(p.dir(), "admin.kubeconfig"))
	noEnter := os.WriteFile(p.enter(), enter, 0o700)
	err := cmd.Wait()
	if ctx.Err() != nil {
		return 0, context.Cause(ctx)
	} else if code := cmd.ProcessState.ExitCode(); code > 0 {
		return code, nil
	}
	return 0, errors.Join(noEnter, err)
}
