package engine

import (
	"cmp"
	"context"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/util/socket"
)

// Guest implements service.Service.
func (e *Engine) Guest(ctx context.Context, id string) (service.Guest, error) {
	s, err := e.use(ctx, id)
	if err != nil {
		return nil, err
	}
	return inside{s.vm.Client, e, s}, nil
}

// inside applies a sandbox's defaults to what callers ask of its guest.
type inside struct {
	*guest.Client
	engine  *Engine
	sandbox *sandbox
}

func (g inside) Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	ended := false
	if request.Terminate && request.Detach {
		return api.Exit{}, api.Invalid("request", "a command cannot go on in a sandbox that has ended", "Set at most one of terminate and detach.")
	} else if request.Terminate {
		defer func() {
			if !ended {
				g.engine.end(g.sandbox.ID, "its command ended")
			}
		}()
		if err := g.engine.doom(ctx, g.sandbox); err != nil {
			return api.Exit{}, err
		}
	}
	command, err := g.sandbox.command(request.ProcessRequest)
	if err != nil {
		return api.Exit{}, err
	}
	command.Detach = request.Detach
	exit, err := g.Client.Run(ctx, command, emit)
	if request.Terminate {
		if exit.Denials = g.sandbox.network().Denials; err == nil && g.sandbox.Workspace.Name != "" {
			var last api.Commit
			last, err = g.engine.finish(ctx, g.sandbox.ID, api.TerminateRequest{}, "its command ended")
			exit.Commit, ended = &last, true
		}
	}
	return exit, err
}

func (g inside) Start(ctx context.Context, request api.ProcessRequest) (api.Process, error) {
	command, err := g.sandbox.command(request)
	if err != nil {
		return api.Process{}, err
	}
	return g.Client.Start(ctx, command)
}

func (g inside) Processes(ctx context.Context) ([]api.Process, error) {
	processes, err := g.Client.Processes(ctx)
	_, processes = interpreter.Separate(processes)
	return processes, err
}

func (g inside) RunCode(ctx context.Context, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error) {
	if err := cmp.Or(precheck.Env(request.Env), checkTimeout(request.TimeoutMS)); err != nil {
		return api.CodeResult{}, err
	}
	if strings.ContainsRune(request.Code, 0) {
		return api.CodeResult{}, api.Invalid("code", "it holds a NUL byte", "Write it as an escape, or pass binary data as a file.")
	}
	launch := g.sandbox.Defaults.Command(0)
	launch.Env, launch.Dir = g.sandbox.environment(nil), g.sandbox.absolute(request.Cwd)
	return g.sandbox.interpreters.Run(ctx, interpreter.Request{CodeRequest: request, Launch: launch, SandboxEnv: g.sandbox.variables()}, emit)
}

func (g inside) InterruptCode(ctx context.Context, name api.CodeContext) error {
	return g.sandbox.interpreters.Interrupt(ctx, name)
}

func (g inside) ResetCode(ctx context.Context, name api.CodeContext) error {
	return g.sandbox.interpreters.Reset(ctx, name)
}

func (g inside) CodeContexts(ctx context.Context) ([]api.CodeContext, error) {
	processes, err := g.Client.Processes(ctx)
	contexts, _ := interpreter.Separate(processes)
	return contexts, err
}

func (g inside) Redact(text string) string { return g.sandbox.Secrets.Redact(text) }

func (g inside) Dial(ctx context.Context, port int) (socket.Conn, error) {
	stream, err := g.Client.Dial(ctx, port)
	if err != nil {
		return nil, err
	}
	return stream, nil
}
