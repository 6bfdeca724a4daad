package guestapi

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
)

// interactiveShell is what a terminal runs by default. It is not a login shell, because a login profile would replace the image's PATH.
const interactiveShell = "command -v bash > /dev/null && exec bash; exec " + template.Shell

// command checks a request, and fills in what it leaves out. The request's settings override the sandbox's, which override the image's.
func (g *Guest) command(request api.ProcessRequest) (guest.Command, error) {
	if request.Terminal != nil {
		if err := request.Terminal.Check(); err != nil {
			return guest.Command{}, err
		}
		if request.Command == "" && request.Code == "" && len(request.Argv) == 0 {
			request.Command = interactiveShell
		}
	}
	argv, err := g.argv(request.ExecRequest)
	if err = cmp.Or(err, precheck.Env(request.Env), checkStdin(request), checkTimeout(request.TimeoutMS)); err != nil {
		return guest.Command{}, err
	}
	command := guest.Command{
		Argv: argv, Env: g.environment(request.Env), Dir: g.absolute(request.Cwd), User: cmp.Or(request.User, g.sandbox.Defaults.User),
		Timeout: time.Duration(request.TimeoutMS) * time.Millisecond,
		Stdin:   append(request.StdinBytes, request.Stdin...), OpenStdin: request.OpenStdin, Terminal: request.Terminal,
	}
	if request.Terminal != nil && !slices.ContainsFunc(command.Env, func(variable string) bool { return strings.HasPrefix(variable, "TERM=") }) {
		command.Env = append(command.Env, "TERM=xterm-256color")
	}
	return command, nil
}

func (g *Guest) environment(overrides map[string]string) (variables []string) {
	env := map[string]string{}
	for _, variable := range g.sandbox.Defaults.Env {
		name, value, _ := strings.Cut(variable, "=")
		env[name] = value
	}
	maps.Copy(env, g.sandbox.Variables)
	maps.Copy(env, overrides)
	for _, name := range slices.Sorted(maps.Keys(env)) {
		variables = append(variables, name+"="+env[name])
	}
	return variables
}

func checkTimeout(milliseconds int64) error {
	if milliseconds < 0 || milliseconds > api.MaxTTL.Milliseconds() {
		return api.Invalid("timeout_ms", "it is negative, or over a year", "Give a number of milliseconds, or leave it out.")
	}
	return nil
}

func (g *Guest) argv(request api.ExecRequest) ([]string, error) {
	var given [][]string
	if request.Command != "" {
		given = append(given, []string{template.Shell, "-c", request.Command})
	}
	if len(request.Argv) > 0 {
		given = append(given, request.Argv)
	}
	if request.Code != "" {
		given = append(given, append(slices.Clone(g.sandbox.Defaults.Interpreter), request.Code))
	}
	if len(given) != 1 {
		return nil, api.Invalid("request", fmt.Sprintf("it sets %d of command, argv and code", len(given)), "Set exactly one of them.")
	}
	if slices.ContainsFunc(given[0], func(arg string) bool { return strings.ContainsRune(arg, 0) }) {
		return nil, api.Invalid("command", "it holds a NUL byte", "Pass binary data as standard input or as a file.")
	}
	if slices.ContainsFunc(given[0], func(arg string) bool { return len(arg) > precheck.MaxArgument }) {
		return nil, api.Invalid("command", "an argument is over 128 KiB, which is the most that Linux passes to a program", "Pass the text as standard input or as a file.")
	}
	return given[0], nil
}

func checkStdin(request api.ProcessRequest) error {
	given := min(len(request.Stdin), 1) + min(len(request.StdinBytes), 1)
	if given > 1 || given == 1 && (request.OpenStdin || request.Terminal != nil) {
		return api.Invalid("request", "it gives standard input in more than one way", "Set at most one of stdin, stdin_base64, and open_stdin or terminal.")
	}
	return nil
}
