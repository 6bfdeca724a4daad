package interpreter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"syscall"
	"time"

	"mitos.run/mitos/api"
)

// To stop a cell, it is interrupted repeatedly, since the first signal may arrive before the cell has begun.
const (
	interruptInterval = 2 * time.Second
	interruptGrace    = 10 * time.Second
)

var errIgnoredInterrupts = errors.New("the cell ignored its interrupts")

// run runs one cell. It waits for the cell to end even if the caller gives up, so that the next cell finds the interpreter free.
func (i interpreter) run(ctx context.Context, input cell, timeout time.Duration, emit func(api.Event) error) (api.CodeResult, error) {
	began := time.Now()
	wanted, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	running, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	expired := make(chan bool)
	go func() { expired <- i.supervise(running, stop, wanted.Done(), timeout) }()

	input.Mark = rand.Text()[:12]
	answer := newReply(input.Mark, func(event api.Event) {
		if wanted.Err() == nil {
			if err := emit(event); err != nil {
				abandon(err)
			}
		}
	})
	exit, err := i.guest.AttachProcess(running, i.id, i.encode(input), answer.take)
	stop(nil)

	late := <-expired
	if answer.exiting {
		// The cell asked for this, so the next cell starts a new interpreter without reporting a death.
		_ = i.guest.Forget(context.WithoutCancel(ctx), i.id) // if this fails, the next cell does report one
	}

	result := api.CodeResult{Error: answer.failure}
	switch {
	case wanted.Err() != nil:
		return result, context.Cause(wanted)
	case errors.Is(err, errAnswered) && late:
		result = timedOut("the cell was interrupted at its timeout", answer.traceback())
	case errors.Is(err, errAnswered):
	case errors.Is(err, errIgnoredInterrupts):
		result = i.discard(ctx, fmt.Sprintf("the cell ran on for %s after its timeout, so the interpreter was killed", interruptGrace), "")
		result.TimedOut = true
	case err == nil:
		result = i.discard(ctx, describeExit(exit, answer.begun()), answer.stderrTail())
	case i.isAbsent(err):
		result = i.discard(ctx, "the interpreter was reset", "")
	default:
		return result, err
	}
	result.DurationMS, result.Truncated = float64(time.Since(began).Microseconds())/1000, answer.truncated
	return result, nil
}

// supervise interrupts a cell that has timed out or whose caller gave up. If the cell ignores the interrupts, it calls stop.
// It reports whether the cell timed out.
func (i interpreter) supervise(running context.Context, stop func(error), unwanted <-chan struct{}, timeout time.Duration) (late bool) {
	select {
	case <-running.Done():
		return false
	case <-unwanted:
	case <-time.After(timeout):
		late = true
	}
	for range interruptGrace / interruptInterval {
		// Always wait for this call, or its signal might reach the next cell. If it fails, reading the cell's output fails too.
		_ = i.guest.Signal(context.WithoutCancel(running), i.id, syscall.SIGINT)
		select {
		case <-running.Done():
			return late
		case <-time.After(interruptInterval):
		}
	}
	stop(errIgnoredInterrupts)
	return late
}

// discard removes a dead or stuck interpreter, so that the next cell starts a new one. It returns the result that reports the loss.
func (i interpreter) discard(ctx context.Context, why, stderrTail string) api.CodeResult {
	_ = i.guest.Forget(context.WithoutCancel(ctx), i.id) // if this fails, the next cell finds the interpreter dead and tries again
	return api.CodeResult{Error: &api.CodeError{Name: api.CodeErrorDied, Value: why + "; its variables are lost", Traceback: stderrTail}}
}

func describeExit(exit api.Exit, begun bool) string {
	how := fmt.Sprintf("the interpreter exited with code %d", exit.ExitCode)
	if exit.ExitCode == 128+int(syscall.SIGKILL) {
		how = "the interpreter was killed, perhaps for lack of memory" // an older agent does not say
		if exit.OutOfMemory {
			how = "the interpreter was killed, because the sandbox ran out of memory"
		}
	}
	if !begun {
		how = "the cell was not run: " + how
	}
	return how
}

func timedOut(why, traceback string) api.CodeResult {
	return api.CodeResult{TimedOut: true, Error: &api.CodeError{Name: api.CodeErrorTimeout, Value: why, Traceback: traceback}}
}
