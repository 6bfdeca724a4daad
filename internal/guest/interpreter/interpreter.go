// Package interpreter runs cells in stateful interpreters inside a guest. docs/agent-protocol.md describes how it talks to them.
//
// Each is an ordinary background process with a well-known id, so all of its state is in the guest, and in every snapshot.
package interpreter

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/util/keylock"
)

const (
	idPrefix       = "code."
	defaultContext = "default"

	// startTimeout is apart from a cell's own, and leaves room for a slow host.
	startTimeout = 5 * time.Minute
)

// Set is the interpreters of one guest. It is safe for concurrent use.
type Set struct {
	guest *guest.Client
	turns keylock.Locks
}

// New returns the interpreters of a guest, whether or not any runs yet.
func New(client *guest.Client) *Set {
	return &Set{guest: client}
}

// Request is a cell, and how to start its interpreter if that does not run.
type Request struct {
	api.CodeRequest
	// Launch gives the environment, the folder and the user.
	Launch     guest.Command
	SandboxEnv map[string]string
}

// interpreter is one context.
type interpreter struct {
	language
	guest *guest.Client
	id    string
	name  api.CodeContext
}

func (s *Set) find(name api.CodeContext) (interpreter, error) {
	name = api.CodeContext{Language: cmp.Or(name.Language, api.LanguagePython), Context: cmp.Or(name.Context, defaultContext)}
	found, known := findLanguage(name.Language)
	if !known {
		return interpreter{}, api.NewError(api.CodeKernelUnavailable, fmt.Sprintf("no interpreter for %.40q", name.Language), "mitos has none for that language",
			"Use python, javascript or shell, or run the program as a command.")
	}
	if err := api.CheckName(name.Context); err != nil {
		return interpreter{}, api.Invalid("context", api.AsError(err).Cause, api.AsError(err).Remediation)
	}
	return interpreter{found, s.guest, idPrefix + name.Language + "." + name.Context, name}, nil
}

// Run emits a cell's output and displays, and returns the rest of its result.
func (s *Set) Run(ctx context.Context, request Request, emit func(api.Event) error) (api.CodeResult, error) {
	i, err := s.find(request.CodeContext)
	if err != nil {
		return api.CodeResult{}, err
	}
	timeout := time.Duration(request.TimeoutMS) * time.Millisecond
	deadline := time.Now().Add(timeout)
	waiting, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	unlock, err := s.turns.Lock(waiting, i.id)
	if err != nil {
		return timedOut(fmt.Sprintf("an earlier cell was still running after %s", timeout), ""), context.Cause(ctx)
	}
	// In the background, to spare the caller a round trip. A guest that fails it is failing other calls too.
	defer func() { go func() { _ = s.guest.EndConversation(context.WithoutCancel(ctx), i.id); unlock() }() }()

	input := cell{Code: request.Code, SandboxEnv: request.SandboxEnv, Env: request.Env}
	result, err := i.run(ctx, input, time.Until(deadline), emit)
	if errors.Is(err, guest.ErrNoProcess) {
		if err = i.start(ctx, request.Launch); err == nil {
			result, err = i.run(ctx, input, timeout, emit)
		}
	}
	return result, err
}

// isAbsent tells a missing process from a missing sandbox.
func (i interpreter) isAbsent(err error) bool {
	return api.HasCode(err, api.CodeNotFound) && i.guest.AwaitClose(0) == nil
}

// start returns once the interpreter has answered an empty cell. A caller that hangs up does not leave it half started.
func (i interpreter) start(ctx context.Context, launch guest.Command) error {
	ctx = context.WithoutCancel(ctx)
	for _, name := range i.files {
		source, _ := drivers.ReadFile("drivers/" + name) // embedded
		if err := i.guest.WriteFile(ctx, driverDir+name, api.FileOptions{}, bytes.NewReader(source)); err != nil {
			return err
		}
	}
	launch.ID, launch.Argv, launch.OpenStdin, launch.Reseed = i.id, []string{"/bin/sh", "-c", i.launcher()}, true, i.signalled
	if _, err := i.guest.Start(ctx, launch); api.HasCode(err, api.CodeLaunchFailed) {
		return i.unavailable(api.AsError(err).Cause)
	} else if err != nil {
		return err
	}
	result, err := i.run(ctx, cell{}, startTimeout, func(api.Event) error { return nil })
	if err == nil && result.Error != nil {
		return i.unavailable(cmp.Or(result.Error.Traceback, result.Error.Value))
	}
	return err
}

func (i interpreter) unavailable(cause string) error {
	return api.NewError(api.CodeKernelUnavailable, "cannot start an interpreter for "+i.name.Language, cause,
		fmt.Sprintf("Use an image that has %s, such as the python pack for Python, or choose another language.", i.programs[0]))
}

// Interrupt interrupts the cell that runs, if any.
func (s *Set) Interrupt(ctx context.Context, name api.CodeContext) error {
	return s.ifPresent(name, func(id string) error { return s.guest.Signal(ctx, id, syscall.SIGINT) })
}

// Reset ends an interpreter, if it runs, with all that it started.
func (s *Set) Reset(ctx context.Context, name api.CodeContext) error {
	return s.ifPresent(name, func(id string) error { return s.guest.Forget(ctx, id) })
}

func (s *Set) ifPresent(name api.CodeContext, act func(id string) error) error {
	i, err := s.find(name)
	if err != nil {
		return err
	}
	if err := act(i.id); !i.isAbsent(err) {
		return err
	}
	return nil
}

// Separate tells the interpreters that run from all other processes.
func Separate(processes []api.Process) (contexts []api.CodeContext, others []api.Process) {
	contexts, others = []api.CodeContext{}, []api.Process{}
	for _, process := range processes {
		if name, ours := strings.CutPrefix(process.ID, idPrefix); !ours {
			others = append(others, process)
		} else if language, context, _ := strings.Cut(name, "."); process.Exit == nil {
			contexts = append(contexts, api.CodeContext{Language: language, Context: context})
		}
	}
	return contexts, others
}
