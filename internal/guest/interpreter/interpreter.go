// Package interpreter runs cells of code, as in a notebook, in stateful interpreters inside a guest.
// It runs on the host, and talks to a driver script in the guest. docs/agent-protocol.md describes how.
//
// Each interpreter is an ordinary background process with a well-known ID, so all its state is in the guest and in every snapshot.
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

	// startTimeout limits an interpreter's start, which does not count against a cell's timeout. It leaves room for a slow host.
	startTimeout = 5 * time.Minute
)

// Set manages the interpreters of one guest. It is safe for concurrent use.
type Set struct {
	guest     *guest.Client
	cellLocks keylock.Locks
}

// New returns the Set for a guest. Interpreters may or may not already be running there.
func New(client *guest.Client) *Set {
	return &Set{guest: client}
}

// Request is a cell, with the settings for starting its interpreter if that is not running yet.
type Request struct {
	api.CodeRequest
	// Launch gives the interpreter's environment, working directory and user.
	Launch     guest.Command
	SandboxEnv map[string]string
}

// interpreter is the process for one language and context.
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
		return interpreter{}, api.NewError(api.CodeKernelUnavailable, fmt.Sprintf("no interpreter for %.40q", name.Language), "mitos does not support that language",
			"Use python, javascript or shell, or run the program as a command.")
	}
	if err := api.CheckName(name.Context); err != nil {
		return interpreter{}, api.Invalid("context", api.AsError(err).Cause, api.AsError(err).Remediation)
	}
	return interpreter{found, s.guest, idPrefix + name.Language + "." + name.Context, name}, nil
}

// Run runs a cell, and starts its interpreter if necessary. It emits the cell's output and displays, and returns the rest of its result.
func (s *Set) Run(ctx context.Context, request Request, emit func(api.Event) error) (api.CodeResult, error) {
	i, err := s.find(request.CodeContext)
	if err != nil {
		return api.CodeResult{}, err
	}
	timeout := time.Duration(request.TimeoutMS) * time.Millisecond
	deadline := time.Now().Add(timeout)
	waiting, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	unlock, err := s.cellLocks.Lock(waiting, i.id)
	if err != nil {
		return timedOut(fmt.Sprintf("an earlier cell was still running after %s", timeout), ""), context.Cause(ctx)
	}
	// Detach in the background, to spare the caller a round trip. If this call fails, other calls are failing too.
	defer func() { go func() { _ = s.guest.DetachProcess(context.WithoutCancel(ctx), i.id); unlock() }() }()

	input := cell{Code: request.Code, SandboxEnv: request.SandboxEnv, Env: request.Env}
	result, err := i.run(ctx, input, time.Until(deadline), emit)
	if errors.Is(err, guest.ErrNoProcess) {
		if err = i.start(ctx, request.Launch); err == nil {
			result, err = i.run(ctx, input, timeout, emit)
		}
	}
	return result, err
}

// isAbsent reports whether err means that the interpreter's process is missing, as opposed to the whole sandbox.
func (i interpreter) isAbsent(err error) bool {
	return api.HasCode(err, api.CodeNotFound) && i.guest.AwaitClose(0) == nil
}

// start launches the interpreter, and waits until it has answered an empty cell.
// It ignores cancellation, so that an interpreter is never left half started.
func (i interpreter) start(ctx context.Context, launch guest.Command) error {
	ctx = context.WithoutCancel(ctx)
	for _, name := range i.files {
		source, _ := drivers.ReadFile("drivers/" + name) // embedded, so it cannot fail
		if err := i.guest.WriteFile(ctx, driverDir+name, api.FileOptions{}, bytes.NewReader(source)); err != nil {
			return err
		}
	}
	launch.ID, launch.Argv, launch.OpenStdin, launch.Reseed = i.id, []string{"/bin/sh", "-c", i.launcher()}, true, i.wantsReseed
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

// Interrupt interrupts the cell that is running in an interpreter, if any.
func (s *Set) Interrupt(ctx context.Context, name api.CodeContext) error {
	return s.ifPresent(name, func(id string) error { return s.guest.Signal(ctx, id, syscall.SIGINT) })
}

// Reset kills an interpreter and all its descendants, if it is running.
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

// SplitProcesses splits a process list into the contexts of running interpreters, and the processes that are not interpreters.
func SplitProcesses(processes []api.Process) (contexts []api.CodeContext, others []api.Process) {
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
