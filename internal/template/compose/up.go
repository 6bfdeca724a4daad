package compose

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
)

const (
	// healthTimeout limits the wait for services that are neither healthy nor have failed. A health check's own retries usually end it sooner.
	healthTimeout = 15 * time.Minute
	healthPoll    = time.Second
	// maxRestarts is how often a service may crash and restart, for example until its database is up, before it counts as failed.
	maxRestarts = 8

	loadImages = `for archive in ` + ImageDir + `/*.tar; do [ ! -e "$archive" ] || docker load --quiet --input "$archive" || exit; done`
	// dropCaches keeps the files that loading and building have touched out of the snapshot's memory.
	dropCaches = `sync; echo 3 > /proc/sys/vm/drop_caches`
	// listContainers prints a line of JSON for each container that Compose has made.
	listContainers = `docker ps --all --quiet --filter label=com.docker.compose.service | xargs -r docker inspect --format ` +
		`'{"Service": {{json (index .Config.Labels "com.docker.compose.service")}}, "RestartCount": {{.RestartCount}}, "State": {{json .State}}}'`
)

// Up builds and starts the stack in a guest where Docker is running, and waits until every service is healthy.
// A service without a health check cannot say when it is ready. If there is one, Up calls settle, which should wait for the guest to go idle.
func (s Stack) Up(ctx context.Context, settle func() error) error {
	progress.Printf(ctx, "Creating the Compose stack")
	// An image that the template has loaded is not pulled again, whatever the service's pull_policy.
	create := s.composeCommand("up", "--no-start", "--build", "--pull=missing", "--quiet-pull")
	for _, argv := range [][]string{{"/bin/sh", "-c", loadImages}, create, {"/bin/sh", "-c", dropCaches}} {
		if err := s.run(ctx, buildTimeout, argv...); err != nil {
			return explain(err, "the Compose stack could not be created", "Fix what the output names, and build again.")
		}
	}
	progress.Printf(ctx, "Starting the Compose stack")
	deadline := time.Now().Add(healthTimeout)
	// Compose's own --wait is not used, because it fails on a service that does its job and exits, such as a migration.
	if err := s.run(ctx, healthTimeout, s.composeCommand("up", "--detach", "--no-recreate", "--pull=missing")...); err != nil {
		return s.explainStart(ctx, err)
	}
	containers, err := s.awaitHealthy(ctx, deadline)
	if err != nil || !slices.ContainsFunc(containers, container.runsUnchecked) {
		return err
	}
	if err := settle(); err != nil {
		return err
	}
	_, err = s.awaitHealthy(ctx, deadline)
	return err
}

// explainStart names the service that kept Compose from starting the stack, if there is one.
func (s Stack) explainStart(ctx context.Context, err error) error {
	if failed, ok := errors.AsType[*failure](err); ok {
		containers, _ := s.containers(ctx) // without them, Compose's own message is reported
		for _, c := range containers {
			if c.problem() != "" || failed.exit.TimedOut && c.State.Status != "created" && !c.isReady() {
				return s.serviceFailure(ctx, c)
			}
		}
	}
	return explain(err, "the Compose stack did not start", "Fix what the output names, and build again.")
}

func (s Stack) awaitHealthy(ctx context.Context, deadline time.Time) ([]container, error) {
	for {
		containers, err := s.containers(ctx)
		if err != nil {
			return nil, explain(err, "Docker cannot list the stack's containers", "Give the template more memory, and build again.")
		}
		if failed := slices.IndexFunc(containers, func(c container) bool { return c.problem() != "" }); failed >= 0 {
			return nil, s.serviceFailure(ctx, containers[failed])
		}
		waiting := slices.IndexFunc(containers, func(c container) bool { return !c.isReady() })
		if waiting < 0 {
			return containers, nil
		} else if time.Now().After(deadline) {
			return nil, s.serviceFailure(ctx, containers[waiting])
		}
		select {
		case <-time.After(healthPoll):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// serviceFailure returns the error for a service that has failed or is still not ready. It also reports the service's logs as progress.
func (s Stack) serviceFailure(ctx context.Context, c container) error {
	progress.Printf(ctx, "The last logs of the service %.80s:", c.Service)
	text, _ := s.query(ctx, "/bin/sh", "-c", `docker compose logs --no-color --no-log-prefix --tail=50 -- "$0" 2>&1`, c.Service) // the logs are only a help
	logs := progress.NewLog(ctx)
	_, _ = logs.Write(text)
	cause := c.problem()
	if cause == "" {
		cause = fmt.Sprintf("it was still not ready after %s%s", healthTimeout, c.lastCheck())
	}
	return api.NewError(api.CodeBuildFailed, fmt.Sprintf("the Compose service %.80s did not become healthy", c.Service), cause,
		"Fix the service or its health check, and build again. A template of the same name, if any, is still in service.").
		With("kind", "compose").With("service", fmt.Sprintf("%.80s", c.Service)).With("output", logs.Tail())
}

func (s Stack) containers(ctx context.Context) ([]container, error) {
	lines, err := s.query(ctx, "/bin/sh", "-c", listContainers)
	if err != nil {
		return nil, err
	}
	return parseContainers(string(lines))
}

// parseContainers reads the output of listContainers, and sorts the containers by service.
func parseContainers(lines string) (containers []container, _ error) {
	for line := range strings.Lines(lines) {
		var c container
		if err := json.Unmarshal([]byte(line), &c); err != nil || len(containers) == 10*maxImages {
			return nil, api.NewError(api.CodeBuildFailed, "the states of the stack's containers cannot be read", fmt.Sprintf("Docker printed %.200q, or too many lines", line),
				"Build on the dev pack, or on an image with Docker 24 or later.")
		}
		containers = append(containers, c)
	}
	slices.SortStableFunc(containers, func(a, b container) int { return strings.Compare(a.Service, b.Service) })
	return containers, nil
}
