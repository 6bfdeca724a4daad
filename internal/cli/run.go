package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

const (
	commandHelp = `
A single argument is run as a shell line. Several arguments are run as a program and its arguments.
Flags come before the command.
Input and output are streamed, and mitos exits with the command's exit code.`

	// timedOutCode is what timeout(1) exits with.
	timedOutCode = 124
)

// execFlags say how to run a command.
type execFlags struct {
	timeout   seconds
	env       []string
	cwd, user string
}

func (f *execFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.SetInterspersed(false)
	flags.Var(&f.timeout, "timeout", "end the command after this long (default: no limit)")
	flags.StringVar(&f.cwd, "cwd", "", "working directory (default: the image's WORKDIR, else /workspace)")
	flags.StringVar(&f.user, "user", "", "user to run as (default: the image's USER, else root)")
	addEnvFlag(command, &f.env)
}

func (f *execFlags) request(args []string) (request api.StreamRequest, err error) {
	request.Cwd, request.User, request.TimeoutMS = f.cwd, f.user, f.timeout.in(time.Millisecond)
	switch {
	case len(args) == 0 || args[0] == "":
		return request, api.Invalid("command line", "there is no command", "Give a shell line, or a program and its arguments.")
	case !utf8.ValidString(strings.Join(args, " ")):
		return request, api.Invalid("command line", "an argument is not UTF-8", "Pass such bytes as standard input, or write them as printf escapes.")
	case len(args) == 1:
		request.Command = args[0]
	default:
		request.Argv = args
	}
	request.Env, err = parseEnv(f.env)
	return request, err
}

func (a *app) runCommand() *cobra.Command {
	var source sourceFlags
	var access accessFlags
	var workspace workspaceFlags
	var how execFlags
	command := &cobra.Command{
		Use:     "run [flags] COMMAND...",
		Short:   "Run a command in a new sandbox, and then terminate it",
		Long:    "Run a command in a new sandbox, and then terminate it.\n" + commandHelp,
		Example: "  mitos run python -c 'print(6 * 7)'\n  mitos run --image shell 'ls / | wc -l'",
		Args:    cobra.MinimumNArgs(1),
	}
	command.RunE = a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
		if command.ArgsLenAtDash() < 0 && !slices.Contains(args, "--") {
			args = cutTrailingPool(args, &source.pool)
		}
		create, badSource := source.request()
		request, badCommand := how.request(args)
		if err := errors.Join(badSource, badCommand, access.apply(&create)); err != nil {
			return err
		}
		workspace.apply(&create)
		created, err := server.Create(ctx, create)
		if err != nil {
			return err
		}
		sandbox := server.Sandbox(created.ID)
		reportNotice(created.Notice)
		noteNoNetwork(ctx, sandbox, create)
		request.Terminate = true
		err = stream(ctx, sandbox, request)
		// The server terminates the sandbox too, even if this process is killed, but only once the stream has begun.
		// After a failed commit the sandbox is kept, so that its work is not lost.
		if !api.HasCode(err, api.CodeCommitFailed) {
			_ = sandbox.Terminate(context.WithoutCancel(ctx)) // usually not_found
		}
		return err
	})
	source.addWithPoolTo(command)
	access.addTo(command)
	workspace.addTo(command)
	how.addTo(command)
	return command
}

// cutTrailingPool removes `--pool P` from the end of a command, and sets pool. No other flag of mitos may come after the command.
func cutTrailingPool(args []string, pool *string) []string {
	last := len(args) - 1
	if name, joined := strings.CutPrefix(args[last], "--pool="); joined && last > 0 {
		*pool = name
		return args[:last]
	} else if last > 1 && args[last-1] == "--pool" {
		*pool = args[last]
		return args[:last-1]
	}
	return args
}

// ExecCommand returns the exec command, which runs a command in a sandbox and exits with its exit code.
func (in Inside) ExecCommand() *cobra.Command {
	var how execFlags
	command := &cobra.Command{
		Use:   "exec [flags] " + in.Noun + " [--] COMMAND...",
		Short: "Run a command in a sandbox",
		Long:  "Run a command in a sandbox.\n" + commandHelp,
		Args:  cobra.MinimumNArgs(2),
	}
	command.RunE = func(command *cobra.Command, args []string) error {
		// Flags may also come between the sandbox and the command.
		if err := command.Flags().Parse(args[1:]); err != nil {
			return api.Invalid("command line", err.Error(), fmt.Sprintf("See `%s --help`.", command.CommandPath()))
		}
		request, err := how.request(command.Flags().Args())
		if err != nil {
			return err
		}
		sandbox, err := in.Find(command.Context(), args[0])
		if err != nil {
			return err
		}
		return stream(command.Context(), sandbox, request)
	}
	how.addTo(command)
	return command
}

func stream(ctx context.Context, sandbox *client.Sandbox, request api.StreamRequest) error {
	// SIGTTIN would stop a background job that reads its terminal. With the signal ignored, the job sees the end of input instead.
	signal.Ignore(syscall.SIGTTIN)
	exit, err := sandbox.Stream(ctx, request, client.Stdio{Stdin: standardInput{}, Stdout: os.Stdout, Stderr: os.Stderr})
	if exit.ExitCode != 0 {
		reportDenials(exit.Denials)
	}
	if exit.OutOfMemory {
		report("mitos: the sandbox ran out of memory, and a process of the command was killed. Create the sandbox with a larger --memory.")
	}
	if exit.Commit != nil {
		err = cmp.Or(err, reportCommit(*exit.Commit))
	}
	switch {
	case err != nil:
		return err
	case exit.TimedOut:
		report(fmt.Sprintf("mitos: the command timed out after %s", time.Duration(request.TimeoutMS)*time.Millisecond))
		return exitCode(timedOutCode)
	case exit.ExitCode != 0:
		return exitCode(exit.ExitCode)
	}
	return nil
}

// standardInput reads os.Stdin, and reports EOF if stdin cannot be read at all, as under nohup or in a background job.
type standardInput struct{}

func (standardInput) Read(p []byte) (int, error) {
	n, err := os.Stdin.Read(p)
	if errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EBADF) {
		err = io.EOF
	}
	return n, err
}
