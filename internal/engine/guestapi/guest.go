// Package guestapi serves callers' requests to the inside of one sandbox: commands, code cells, files and ports.
// It checks each request, applies the sandbox's defaults, and passes the request to the guest's agent.
package guestapi

import (
	"cmp"
	"context"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/socket"
)

// Sandbox holds the settings of a sandbox that apply to every request.
type Sandbox struct {
	// Defaults are the image's user, working directory and environment.
	Defaults template.Defaults
	// Variables are what the sandbox adds to the image's environment.
	Variables map[string]string
	Secrets   secret.Set
}

// Guest implements service.Guest. The agent's client serves the calls that need no defaults.
type Guest struct {
	*guest.Client
	interpreters *interpreter.Set
	sandbox      Sandbox
}

var _ service.Guest = (*Guest)(nil)

// New returns the Guest for a VM's agent and interpreters.
func New(agent *guest.Client, interpreters *interpreter.Set, sandbox Sandbox) *Guest {
	return &Guest{Client: agent, interpreters: interpreters, sandbox: sandbox}
}

// Run implements service.Guest. The request's Terminate field is left to package sandbox, which can end a sandbox.
func (g *Guest) Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	command, err := g.command(request.ProcessRequest)
	if err != nil {
		return api.Exit{}, err
	}
	command.Detach = request.Detach
	return g.Client.Run(ctx, command, emit)
}

// Start implements service.Guest.
func (g *Guest) Start(ctx context.Context, request api.ProcessRequest) (api.Process, error) {
	command, err := g.command(request)
	if err != nil {
		return api.Process{}, err
	}
	return g.Client.Start(ctx, command)
}

// Processes implements service.Guest. It leaves out the interpreters, which CodeContexts lists.
func (g *Guest) Processes(ctx context.Context) ([]api.Process, error) {
	processes, err := g.Client.Processes(ctx)
	_, processes = interpreter.SplitProcesses(processes)
	return processes, err
}

// RunCode implements service.Guest.
func (g *Guest) RunCode(ctx context.Context, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error) {
	if err := cmp.Or(precheck.Env(request.Env), checkTimeout(request.TimeoutMS)); err != nil {
		return api.CodeResult{}, err
	}
	if strings.ContainsRune(request.Code, 0) {
		return api.CodeResult{}, api.Invalid("code", "it holds a NUL byte", "Write the byte as an escape sequence, or pass binary data as a file.")
	}
	launch := g.sandbox.Defaults.Command(0)
	launch.Env, launch.Dir = g.environment(nil), g.absolute(request.Cwd)
	return g.interpreters.Run(ctx, interpreter.Request{CodeRequest: request, Launch: launch, SandboxEnv: g.sandbox.Variables}, emit)
}

// InterruptCode implements service.Guest.
func (g *Guest) InterruptCode(ctx context.Context, name api.CodeContext) error {
	return g.interpreters.Interrupt(ctx, name)
}

// ResetCode implements service.Guest.
func (g *Guest) ResetCode(ctx context.Context, name api.CodeContext) error {
	return g.interpreters.Reset(ctx, name)
}

// CodeContexts implements service.Guest.
func (g *Guest) CodeContexts(ctx context.Context) ([]api.CodeContext, error) {
	processes, err := g.Client.Processes(ctx)
	contexts, _ := interpreter.SplitProcesses(processes)
	return contexts, err
}

// Redact implements service.Guest.
func (g *Guest) Redact(text string) string { return g.sandbox.Secrets.Redact(text) }

// Dial implements service.Guest.
func (g *Guest) Dial(ctx context.Context, port int) (socket.Conn, error) {
	stream, err := g.Client.Dial(ctx, port)
	if err != nil {
		return nil, err
	}
	return stream, nil
}
