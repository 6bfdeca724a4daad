package template

import (
	"context"
	"fmt"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/recipe"
)

const (
	// dockerProcess is the process ID that Docker's daemon has in every sandbox.
	dockerProcess = "docker"

	// dockerScript starts Docker's daemon. /run is on the disk, so a guest that boots again still has the last daemon's files there.
	// Docker would start containerd itself, but gives it only 15 s, which is too little for an emulated guest on a busy host.
	dockerScript = `rm -rf /run/docker.pid /run/docker.sock /run/docker /run/containerd
printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n' > /run/containerd.toml
containerd --config /run/containerd.toml --log-level warn &
while [ ! -S /run/containerd/containerd.sock ] && kill -0 $! 2>/dev/null; do sleep 0.2; done
exec dockerd --log-level warn`
)

// StartDocker starts Docker's daemon in a guest that has just booted, if the template has Docker, and waits until the daemon answers.
func (d Defaults) StartDocker(ctx context.Context, client *guest.Client) error {
	if !d.Docker {
		return nil
	}
	step := &recipe.Step{Kind: "docker", Text: "START dockerd"}
	progress.Printf(ctx, "Starting Docker")
	daemon := d.asRoot(0, Shell, "-c", dockerScript)
	daemon.ID, daemon.Dir = dockerProcess, "/"
	if _, err := client.Start(ctx, daemon); err != nil {
		return step.Failure(err.Error(), "")
	}
	exited := false
	ready, err := poll(ctx, readyTimeout, func() (bool, error) {
		processes, err := client.Processes(ctx)
		exited = slices.ContainsFunc(processes, func(p api.Process) bool { return p.ID == dockerProcess && p.Exit != nil })
		if _, noSocket := client.Stat(ctx, "/var/run/docker.sock"); exited || err != nil || noSocket != nil {
			return exited, err
		}
		return succeeds(ctx, client, d.asRoot(probeTimeout, "docker", "ps", "--quiet"))
	})
	if err != nil || ready && !exited {
		return err
	}
	const needs = ". It needs an image with dockerd and docker, such as the dev pack, and a guest kernel with its modules, which `mitos doctor` checks"
	if !exited {
		return step.Failure(fmt.Sprintf("Docker's daemon did not answer within %s%s", readyTimeout, needs), "")
	}
	log := progress.NewLog(ctx)
	exit, err := client.Follow(ctx, dockerProcess, api.Offsets{}, writeOutput(log))
	if err != nil {
		return err
	}
	return step.Failure(fmt.Sprintf("Docker's daemon exited with code %d%s", exit.ExitCode, needs), log.Tail())
}

// asRoot is Command, for the user root.
func (d Defaults) asRoot(timeout time.Duration, argv ...string) guest.Command {
	d.User = ""
	return d.Command(timeout, argv...)
}
