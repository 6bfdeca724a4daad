// Package compose runs Docker Compose inside a guest, for a template whose stack must be up in its snapshot.
//
// The guest's own Compose reads the files, so they mean exactly what they mean to `docker compose`.
// Everything that the guest answers is untrusted.
package compose

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/bounded"
)

const (
	// ImageDir is the guest folder whose archives Up loads into Docker.
	ImageDir = "/var/lib/mitos/images"

	// maxAnswer limits what is read from a guest at once: a project's configuration, its containers' states, or a Dockerfile.
	maxAnswer    = 4 << 20
	queryTimeout = 5 * time.Minute
	buildTimeout = time.Hour
)

// Stack is a Compose project in a guest.
type Stack struct {
	Guest *guest.Client
	// Env is the environment of Docker's commands. Its COMPOSE_FILE names the project's files.
	Env []string
	// Services lists the services to start, with their dependencies. If it is empty, all services start.
	Services []string
}

// FileVariable returns the environment variable with which `docker compose` finds these files from any folder.
func FileVariable(files []string) string { return "COMPOSE_FILE=" + strings.Join(files, ":") }

// Check refuses settings that Compose would misread.
func Check(settings api.Compose) error {
	const remedy = "List the paths of the Compose files in the template, and the names of the services to start if not all."
	if len(settings.Files) == 0 {
		return api.Invalid("compose", "it names no file", remedy)
	}
	for _, name := range slices.Concat(settings.Files, settings.Services) {
		if name == "" || strings.HasPrefix(name, "-") || strings.ContainsAny(name, ":\x00") {
			return api.Invalid("compose", fmt.Sprintf("%.200q is empty, begins with a dash, or has a colon", name), remedy)
		}
	}
	return nil
}

// failure is a command that did not succeed.
type failure struct {
	argv   []string
	exit   api.Exit
	output string
}

func (f *failure) Error() string {
	command := strings.Join(f.argv[:min(len(f.argv), 3)], " ")
	lastLine := f.output[strings.LastIndex(f.output, "\n")+1:]
	switch {
	case f.exit.TimedOut:
		return fmt.Sprintf("`%s` did not finish in time", command)
	case f.exit.OutOfMemory:
		return fmt.Sprintf("`%s` failed, because the guest ran out of memory", command)
	}
	return fmt.Sprintf("`%s` exited with code %d: %.500s", command, f.exit.ExitCode, lastLine)
}

// run runs a command as root, and reports its output as progress.
func (s Stack) run(ctx context.Context, timeout time.Duration, argv ...string) error {
	return s.execute(ctx, timeout, argv, nil)
}

// query runs a command as root, and returns its standard output. Its standard error is reported as progress.
func (s Stack) query(ctx context.Context, argv ...string) ([]byte, error) {
	stdout := bounded.Buffer{Limit: maxAnswer}
	err := s.execute(ctx, queryTimeout, argv, &stdout)
	return stdout.Bytes, err
}

func (s Stack) execute(ctx context.Context, timeout time.Duration, argv []string, stdout *bounded.Buffer) error {
	log := progress.NewLog(ctx)
	exit, err := s.Guest.Run(ctx, guest.Command{Argv: argv, Env: s.Env, Dir: "/", Timeout: timeout}, func(event api.Event) (err error) {
		if stdout != nil && event.Type == api.EventStdout {
			_, err = stdout.Write(event.Data)
		} else {
			_, err = log.Write(event.Data)
		}
		return err
	})
	output := log.Tail()
	if api.HasCode(err, api.CodeLaunchFailed) {
		return api.NewError(api.CodeBuildFailed, "the image cannot run a Compose stack", api.AsError(err).Cause, "Build on the dev pack, or on an image with Docker and its Compose plugin.")
	} else if err == nil && exit.ExitCode != 0 {
		return &failure{argv, exit, output}
	}
	return err
}

// composeCommand returns the arguments of a Compose command that applies to the stack's services.
func (s Stack) composeCommand(args ...string) []string {
	return slices.Concat([]string{"docker", "compose"}, args, s.Services)
}

// explain turns a failed command into a failed build. It returns any other error as it is.
func explain(err error, message, remedy string) error {
	if failed, ok := err.(*failure); ok { //nolint:errorlint // a failure is never wrapped
		return api.NewError(api.CodeBuildFailed, message, failed.Error(), remedy).With("kind", "compose").With("output", failed.output)
	}
	return err
}
