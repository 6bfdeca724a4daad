package template

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/bounded"
)

const (
	// startProcess is the process ID that the start command has in every sandbox.
	startProcess = "start"

	// stopTimeout is the time that docker stop gives a container.
	stopTimeout = 10 * time.Second

	readyTimeout = 5 * time.Minute
	// guessTimeout limits the wait for a start command when the template has no readiness check.
	guessTimeout = time.Minute
	readyPoll    = 500 * time.Millisecond
)

func (t *template) startStep() *recipe.Step {
	argv := slices.Concat(t.Launch.Entrypoint, t.Launch.Cmd)
	if len(argv) == 0 || argv[0] == "" {
		return nil
	}
	return &recipe.Step{Kind: "start", Text: "START " + cmp.Or(t.Spec.Start, strings.Join(argv, " "))}
}

// start runs the template's start command, and waits until it is ready.
// A command that exits with success is accepted too, since it may have left a daemon running.
func (p provisioner) start(ctx context.Context, t *template) error {
	step := t.startStep()
	if step == nil && t.Spec.Ready == "" {
		return nil
	}
	// ended is closed when nothing writes to the log any more. exited is closed if the command exits with success.
	log, ended, exited := progress.NewLog(ctx), make(chan struct{}), make(chan struct{})
	following, stop := context.WithCancel(ctx)
	defer stop()
	waiting, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	if step == nil {
		step = &recipe.Step{Kind: "start", Text: "READY " + t.Spec.Ready}
		close(ended)
	} else {
		progress.Printf(ctx, "Running %s", step)
		command := p.defaults.Command(0, slices.Concat(t.Launch.Entrypoint, t.Launch.Cmd)...)
		command.ID, command.Dir = startProcess, t.StartDir
		if _, err := p.guest.Start(ctx, command); err != nil {
			return step.Failure(err.Error(), "")
		}
		go func() {
			defer close(ended)
			exit, err := p.guest.Follow(following, startProcess, api.Offsets{}, writeOutput(log))
			if err == nil && exit.ExitCode != 0 {
				fail(fmt.Errorf("it exited with code %d", exit.ExitCode))
			} else if err == nil {
				progress.Printf(ctx, "  The start command has ended.")
				close(exited)
			}
		}()
	}
	err := cmp.Or(p.awaitReady(waiting, t, exited), context.Cause(waiting))
	stop()
	<-ended
	if err != nil && ctx.Err() == nil {
		return step.Failure(cmp.Or(context.Cause(waiting), err).Error()+p.networkNote(), log.Tail())
	}
	return err
}

// awaitReady waits for the template's readiness check to pass.
// Without a check, it waits for an exposed port to listen, or else for the workload to stop using the CPU.
func (p provisioner) awaitReady(ctx context.Context, t *template, exited <-chan struct{}) error {
	if len(t.Launch.Check) > 0 {
		return p.awaitCheck(ctx, t)
	}
	ports, isIdle := tcpPorts(t.Launch.Ports), p.idleCheck(ctx)
	ready, err := poll(ctx, guessTimeout, func() (bool, error) {
		idle, err := isIdle()
		select {
		case <-exited:
		default:
			if len(ports) > 0 {
				return slices.ContainsFunc(ports, func(port int) bool { return p.listens(ctx, port) }), err
			}
		}
		return idle, err
	})
	if err == nil && !ready {
		progress.Printf(ctx, "Note: after %s the start command is still busy, or listens on no exposed port. Set ready, or a HEALTHCHECK, to wait for it.", guessTimeout)
	}
	return err
}

// idleCheck returns a check for poll, which passes once the workload has used almost no CPU for a second.
func (p provisioner) idleCheck(ctx context.Context) func() (bool, error) {
	quietFor, used := 0, int64(0)
	return func() (_ bool, err error) {
		before := used
		used, err = p.workloadTime(ctx)
		if used-before > readyPoll.Microseconds()/20 {
			quietFor = -1
		}
		quietFor++
		return quietFor > 2, err
	}
}

// awaitCheck runs the template's readiness check until it passes.
func (p provisioner) awaitCheck(ctx context.Context, t *template) error {
	options := t.Launch.CheckOptions
	command := p.defaults.Command(min(cmp.Or(options.Timeout, probeTimeout), stepTimeout), t.Launch.Check...)
	command.Dir = t.StartDir
	limit := readyLimit(options)
	pause := min(max(options.StartInterval, readyPoll), limit)
	if ready, err := pollEvery(ctx, pause, limit, func() (bool, error) { return p.succeeds(ctx, command) }); ready || err != nil {
		return err
	}
	return fmt.Errorf("it was not ready within %s: %.200q never succeeded", limit, strings.Join(t.Launch.Check, " "))
}

// readyLimit returns how long a readiness check may keep failing: until Docker would call a container unhealthy,
// but at least readyTimeout, since a guest may be much slower than the machine that the options were chosen for.
func readyLimit(options image.CheckOptions) time.Duration {
	const defaultInterval, defaultRetries = 30 * time.Second, 3
	seconds := options.StartPeriod.Seconds() + float64(cmp.Or(options.Retries, defaultRetries))*cmp.Or(options.Interval, defaultInterval).Seconds()
	return max(readyTimeout, time.Duration(min(seconds, stepTimeout.Seconds()))*time.Second)
}

// StopStartCommand sends the template's stop signal to the start command, and waits up to stopTimeout for the command to end.
// It reports no failure, because the sandbox ends either way.
func (d Defaults) StopStartCommand(ctx context.Context, agent *guest.Client) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	if agent.Signal(ctx, startProcess, d.StopSignal) == nil {
		_, _ = agent.Follow(ctx, startProcess, api.Offsets{}, func(api.Event) error { return nil })
	}
}

func poll(ctx context.Context, limit time.Duration, check func() (bool, error)) (bool, error) {
	return pollEvery(ctx, readyPoll, limit, check)
}

func pollEvery(ctx context.Context, pause, limit time.Duration, check func() (bool, error)) (bool, error) {
	for deadline := time.Now().Add(limit); ; {
		if done, err := check(); done || err != nil || time.Now().After(deadline) {
			return done, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	}
}

// tcpPorts returns the TCP ports among an image's exposed ports. For a range, it returns only the first port.
func tcpPorts(exposed []string) (ports []int) {
	for _, text := range exposed {
		number, protocol, _ := strings.Cut(strings.ToLower(text), "/")
		number, _, _ = strings.Cut(number, "-")
		if port, err := strconv.Atoi(number); err == nil && cmp.Or(protocol, "tcp") == "tcp" {
			ports = append(ports, port)
		}
	}
	return ports
}

func (p provisioner) listens(ctx context.Context, port int) bool {
	conn, err := p.guest.Dial(ctx, port)
	return err == nil && conn.Close() == nil
}

// workloadTime returns the CPU time that the guest's commands have used, in microseconds.
func (p provisioner) workloadTime(ctx context.Context) (used int64, _ error) {
	stat := bounded.Buffer{Limit: 64 << 10}
	err := p.guest.ReadFile(ctx, "/sys/fs/cgroup/cpu.stat", &stat)
	_, _ = fmt.Sscanf(string(stat.Bytes), "usage_usec %d", &used) // a guest that does not report usage counts as idle
	return used, err
}
