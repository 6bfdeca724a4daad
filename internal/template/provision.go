package template

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/vm"
)

const (
	// Shell runs every shell line.
	Shell = "/bin/sh"

	busyboxPath = "/.mitos/busybox"

	stepTimeout  = time.Hour
	probeTimeout = time.Minute
)

// provisioner prepares a freshly booted guest.
type provisioner struct {
	guest    *vm.VM
	home     home.Dir
	defaults Defaults
}

// prepare does the setup that comes before the init lines: a shell, the working directory, the volumes and Docker.
// It may put temporary files in the folder work.
func (p provisioner) prepare(ctx context.Context, work string) error {
	if err := p.ensureShell(ctx); err != nil {
		return err
	}
	if err := p.guest.Mkdir(ctx, p.defaults.Dir(), p.defaults.User); api.HasCode(err, api.CodeInvalidInput) {
		return api.Invalid("image", api.AsError(err).Cause, "Check the image's USER and WORKDIR.")
	} else if err != nil {
		return err
	}
	if err := p.fillVolumes(ctx, work); err != nil {
		return err
	}
	return p.defaults.StartDocker(ctx, p.guest.Client)
}

// finish does the setup that comes after the init lines: shared volumes, the start command and Python's interpreter.
// It returns the argv prefix that runs source code.
func (p provisioner) finish(ctx context.Context, t *template) ([]string, error) {
	if err := p.shareVolumes(ctx); err != nil {
		return nil, err
	}
	if err := p.start(ctx, t); err != nil {
		return nil, err
	}
	for _, name := range []string{"python", "python3"} {
		if works, err := p.succeeds(ctx, p.defaults.Command(probeTimeout, name, "-c", "")); err != nil {
			return nil, err
		} else if works {
			p.defaults.Interpreter = []string{name, "-c"}
			return p.defaults.Interpreter, p.defaults.WarmInterpreter(ctx, interpreter.New(p.guest.Client))
		}
	}
	return []string{Shell, "-c"}, nil
}

func (p provisioner) succeeds(ctx context.Context, command guest.Command) (bool, error) {
	return succeeds(ctx, p.guest.Client, command)
}

// writeOutput returns an event handler that writes a command's output to w.
func writeOutput(w io.Writer) func(api.Event) error {
	return func(event api.Event) error {
		_, err := w.Write(event.Data)
		return err
	}
}

func succeeds(ctx context.Context, client *guest.Client, command guest.Command) (bool, error) {
	exit, err := client.Run(ctx, command, func(api.Event) error { return nil })
	if api.HasCode(err, api.CodeLaunchFailed) {
		return false, nil
	}
	return err == nil && exit.ExitCode == 0, err
}

// ensureShell installs busybox in a guest that has no shell. It replaces none of the image's own programs.
func (p provisioner) ensureShell(ctx context.Context) error {
	asRoot := func(argv ...string) guest.Command { return guest.Command{Argv: argv, Dir: "/", Timeout: probeTimeout} }
	if works, err := p.succeeds(ctx, asRoot(Shell, "-c", ":")); works || err != nil {
		return err
	}
	busybox, err := pack.Busybox(ctx, p.home)
	if err != nil {
		return err
	}
	executable := uint32(0o755)
	if err := p.guest.WriteFile(ctx, busyboxPath, api.FileOptions{Mode: &executable}, bytes.NewReader(busybox)); err != nil {
		return err
	}
	for _, dir := range []string{"/bin", "/sbin", "/usr/bin", "/usr/sbin"} {
		if err := p.guest.Mkdir(ctx, dir, ""); err != nil {
			return err
		}
	}
	for _, command := range []guest.Command{
		asRoot(busyboxPath, "--install", "-s"),
		asRoot(busyboxPath, "ln", "-sf", busyboxPath, Shell),
		asRoot(Shell, "-c", "[ -e /bin/busybox ] || ln -s "+busyboxPath+" /bin/busybox"),
	} {
		if works, err := p.succeeds(ctx, command); !works {
			return errors.Join(err, fmt.Errorf("install busybox in the guest: %q failed", command.Argv))
		}
	}
	return nil
}

func (p provisioner) runStep(ctx context.Context, step *recipe.Step, command guest.Command) error {
	log := progress.NewLog(ctx)
	exit, err := p.guest.Run(ctx, command, writeOutput(log))
	output := log.Tail()
	cause := fmt.Sprintf("it exited with code %d", exit.ExitCode)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		cause = err.Error()
	case exit.TimedOut:
		cause = fmt.Sprintf("it ran for over %s", stepTimeout)
	case exit.ExitCode == 0:
		return nil
	case exit.OutOfMemory:
		cause += ", after the guest ran out of memory; give the template more in resources.memory"
	}
	failure := step.Failure(cause+p.networkNote(), output)
	if err == nil {
		failure = failure.With("exit_code", exit.ExitCode)
	}
	return failure
}

// networkNote returns text to append to a failure's cause, if the guest has no network or was denied a connection.
func (p provisioner) networkNote() string {
	if denials := p.guest.Denials(); p.guest.NoNetwork != nil {
		return "; note that " + p.guest.NoNetwork.Error()
	} else if last := len(denials) - 1; last >= 0 {
		return fmt.Sprintf("; the build was denied %s (%s), by network.build_allow or the server's --build-allow", denials[last].Target, denials[last].Reason)
	}
	return ""
}
