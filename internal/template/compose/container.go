package compose

import (
	"fmt"
	"strings"
)

// container is one container of a service, with its state as `docker inspect` gives it.
type container struct {
	Service      string
	RestartCount int
	State        struct {
		Status    string
		ExitCode  int
		OOMKilled bool
		// Error says why the container could not be started.
		Error string
		// Health is nil if the service has no health check.
		Health *struct {
			Status string
			Log    []struct{ Output string }
		}
	}
}

// isReady reports whether the container is healthy, runs without a health check, or has finished its job.
func (c container) isReady() bool {
	if c.State.Status == "running" {
		return c.State.Health == nil || c.State.Health.Status == "healthy"
	}
	return c.State.Status == "exited" && c.State.ExitCode == 0
}

func (c container) runsUnchecked() bool { return c.State.Status == "running" && c.State.Health == nil }

// problem says why the container will not become ready. It returns "" if the container is ready, or still may be.
func (c container) problem() string {
	stopped := c.State.Status == "exited" || c.State.Status == "dead"
	switch {
	case c.isReady():
		return ""
	case c.State.Error != "":
		return fmt.Sprintf("it could not be started: %.500s", c.State.Error)
	case stopped && c.State.OOMKilled:
		return "it ran out of memory; raise its limit, or the template's resources.memory"
	case stopped:
		return fmt.Sprintf("it exited with code %d", c.State.ExitCode)
	case c.RestartCount >= maxRestarts:
		return fmt.Sprintf("it has exited and restarted %d times", c.RestartCount)
	case c.State.Status == "running" && c.State.Health.Status == "unhealthy":
		return "it is unhealthy" + c.lastCheck()
	}
	return ""
}

// lastCheck returns text to append to a cause, with what the container's health check printed last.
func (c container) lastCheck() string {
	if c.State.Health == nil || len(c.State.Health.Log) == 0 {
		return ""
	}
	return fmt.Sprintf("; its health check printed %.500q", strings.TrimSpace(c.State.Health.Log[len(c.State.Health.Log)-1].Output))
}
