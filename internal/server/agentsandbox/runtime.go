package agentsandbox

// This file has the routes of agent-sandbox's runtime server. files.go has the handlers of the routes for files.

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

const (
	maxCommand = 4 << 20
	// defaultTimeout is the real runtime's time limit for a command, in seconds. timeoutCode is the exit code that it reports at that limit.
	defaultTimeout, timeoutCode = 300, 124
)

// A handler serves one route of the runtime. rest is the path after its first segment.
type handler func(c server.Call, guest service.Guest, rest string) error

// runtimeRoute returns the handler of a route. It returns nil for a request that only a server in the image could answer.
func runtimeRoute(method, first, rest string) handler {
	switch route := method + " /" + first; {
	case route == "GET /download":
		return inWorkdir(server.Call.SendFile)
	case route == "GET /list":
		return inWorkdir(list)
	case route == "GET /exists":
		return inWorkdir(exists)
	case rest != "":
		return nil
	case route == "GET /":
		return health
	case route == "POST /execute":
		return execute
	case route == "POST /upload":
		return upload
	}
	return nil
}

// health makes a call to the guest, so that it fails if the guest has hung.
func health(c server.Call, guest service.Guest, _ string) error {
	if _, err := guest.Stat(c.Context(), "/"); err != nil {
		return err
	}
	return c.Reply(http.StatusOK, map[string]string{"status": "ok"})
}

func execute(c server.Call, guest service.Guest, _ string) error {
	asked := struct {
		Command string  `json:"command"`
		Seconds float64 `json:"timeout_seconds"`
	}{Seconds: defaultTimeout}
	const remedy = `Send {"command": "LINE"}, with a positive "timeout_seconds" if 300 will not do.`
	err := c.Decode(maxCommand, func(body []byte) error {
		if err := json.Unmarshal(body, &asked); err != nil {
			return api.Invalid("request", fmt.Sprintf("%.300s", err), remedy)
		}
		return nil
	})
	if err != nil {
		return err
	} else if asked.Seconds <= 0 || asked.Seconds > api.MaxTTL.Seconds() {
		return api.Invalid("timeout_seconds", "it is out of range", remedy)
	}
	request := api.ExecRequest{Command: asked.Command, TimeoutMS: int64(math.Ceil(asked.Seconds * 1000))}
	c.NoteCommand(request)
	result, err := service.Exec(c.Context(), guest, request)
	if err != nil {
		return err
	}
	// The reply has no field for a failure to start, truncation or a timeout's length, so they are added to stderr.
	note := func(line string) {
		if result.Stderr != "" && !strings.HasSuffix(result.Stderr, "\n") {
			result.Stderr += "\n"
		}
		result.Stderr += line
	}
	if result.Error != nil {
		note(result.Error.Error())
	}
	if result.Truncated {
		note(fmt.Sprintf("mitos: output beyond %d MiB was dropped", service.MaxExecOutput>>20))
	}
	if result.TimedOut {
		result.ExitCode = timeoutCode
		note(fmt.Sprintf("mitos: the command was killed after %g s", asked.Seconds))
	}
	return c.Reply(http.StatusOK, map[string]any{"stdout": result.Stdout, "stderr": result.Stderr, "exit_code": result.ExitCode, "timed_out": result.TimedOut})
}
