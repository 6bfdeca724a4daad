package agentsandbox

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
	// The runtime's own limit on a command, in seconds, and the exit code that it then gives.
	defaultTimeout, timeoutCode = 300, 124
)

// A handler gets what follows the first segment of the path.
type handler func(c server.Call, guest service.Guest, rest string) error

// runtimeRoute is nil for what only the image's own server could answer.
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

// health asks the guest something, so that it fails for one that has hung.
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
	// The reply has no other place for these.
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
