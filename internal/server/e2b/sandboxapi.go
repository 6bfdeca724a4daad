package e2b

// This file routes the requests that the SDKs address to a sandbox. E2B runs two servers in each guest: envd, for commands and
// files, and a code interpreter. mitos answers for both on the host. A request for any other port is proxied to the guest.

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"path"
	"regexp"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

const (
	// These are the ports of E2B's two servers. Nothing listens on them in a guest of mitos.
	envdPort        = 49983
	interpreterPort = 49999

	idHeader           = "E2b-Sandbox-Id"
	portHeader         = "E2b-Sandbox-Port"
	accessTokenHeader  = "X-Access-Token"
	trafficTokenHeader = "E2b-Traffic-Access-Token"
)

var (
	// sandboxID matches ids, and never names. A name can be guessed, so it must not select a sandbox before the caller is known.
	sandboxID   = regexp.MustCompile(`^sb-[a-z0-9]+$`)
	sandboxHost = regexp.MustCompile(`^(\d+)-(sb-[a-z0-9]+)\.`)
)

func isForSandbox(request *http.Request) bool {
	return request.Header.Get(idHeader) != "" || sandboxHost.MatchString(request.Host) || request.URL.Path == filesRoute
}

// sandboxCall is a call that has been admitted to one sandbox.
type sandboxCall struct {
	server.Call
	id    string
	guest service.Guest
	// user is who the call acts as in the guest. If it is empty, that is the template's user.
	user string
}

type sandboxCallKey struct{}

func sandboxCallOf(ctx context.Context) *sandboxCall {
	return ctx.Value(sandboxCallKey{}).(*sandboxCall)
}

// sandboxAPI answers for envd and the code interpreter.
type sandboxAPI struct {
	*API
	rpc http.Handler
	// routes has the plain HTTP routes of each port. rpc serves the rest.
	routes map[int]map[string]func(*sandboxCall) error
}

func (a *API) newSandboxAPI() sandboxAPI {
	rpc := http.NewServeMux()
	a.serveProcesses(rpc)
	a.serveFilesystem(rpc)
	return sandboxAPI{a, rpc, map[int]map[string]func(*sandboxCall) error{
		envdPort: {"GET /health": healthy, "GET " + filesRoute: download, "POST " + filesRoute: upload},
		interpreterPort: {
			"GET /health": healthy, "POST /execute": execute, "GET /contexts": listContexts, "POST /contexts": createContext,
			"DELETE /contexts/{id}": removeContext, "POST /contexts/{id}/restart": restartContext,
		},
	}}
}

// healthy makes a call to the guest. Without a call, a cluster's gateway would not notice that the sandbox has stopped.
func healthy(call *sandboxCall) error {
	_, err := call.guest.Stat(call.Context(), "/")
	return call.Done(err)
}

var contextInPath = regexp.MustCompile(`^/contexts/([^/]+)`)

func (a sandboxAPI) serve(c server.Call) error {
	id, port, byName := c.Header.Get(idHeader), cmp.Or(c.Header.Get(portHeader), strconv.Itoa(envdPort)), false
	if match := sandboxHost.FindStringSubmatch(c.Host); match != nil {
		port, id, byName = match[1], match[2], true
	}
	number, err := server.ParsePort("port", port)
	if err != nil {
		return err
	}
	routes := a.routes[number]
	if routes != nil && allowOtherOrigins(c) {
		return c.Done(nil)
	}
	call, err := a.admit(c, id, number)
	if err != nil {
		return err
	} else if routes == nil {
		return c.Proxy(call.guest, number, byName)
	}
	if match := contextInPath.FindStringSubmatch(c.URL.Path); match != nil {
		c.SetPathValue("context", match[1])
	}
	if handle := routes[c.Method+" "+contextInPath.ReplaceAllLiteralString(c.URL.Path, "/contexts/{id}")]; handle != nil {
		return a.classify(call, handle(call))
	} else if number != envdPort || !strings.HasPrefix(c.URL.Path, processService) && !strings.HasPrefix(c.URL.Path, filesystemService) {
		return unknownRoute(c)
	}
	request := c.WithContext(context.WithValue(c.Context(), sandboxCallKey{}, call))
	request.Body = io.NopCloser(newMessageReader(c))
	a.rpc.ServeHTTP(c.Writer(), request)
	return nil
}

// allowOtherOrigins lets any web page make the call. That is safe, because a browser never adds these credentials by itself.
// It reports whether the request is only a CORS preflight.
func allowOtherOrigins(c server.Call) bool {
	for _, name := range []string{"Origin", "Methods", "Headers"} {
		c.Writer().Header().Set("Access-Control-Allow-"+name, "*")
	}
	return c.Method == http.MethodOptions
}

// absolute makes a path absolute. A relative path starts at the user's home folder.
func (call *sandboxCall) absolute(ctx context.Context, name string) (string, error) {
	if path.IsAbs(name) {
		return path.Clean(name), nil
	} else if name == "~" || strings.HasPrefix(name, "~/") {
		name = name[1:]
	}
	home, err := call.guest.Home(ctx, call.user)
	return path.Join(home, name), err
}

// codeGone says that the sandbox is not running, where not_found could also mean a missing file. No caller sees this code.
const codeGone api.Code = "gone"

// classify turns an error into codeGone if its cause is the sandbox itself, and not the file or process that the call asked for.
func (a *API) classify(call *sandboxCall, err error) error {
	if api.HasCode(err, api.CodeNotFound) {
		if _, getErr := a.sandboxes.Get(call.Context(), call.id); getErr == nil {
			return err
		}
	}
	return asGone(err)
}

// asGone turns the errors of a sandbox that is missing, paused or lost into codeGone.
func asGone(err error) error {
	if api.HasCode(err, api.CodeNotFound) || api.HasCode(err, api.CodeSandboxPaused) || api.HasCode(err, api.CodeSandboxLost) {
		return api.NewError(codeGone, "the sandbox does not run", api.AsError(err).Cause, "")
	}
	return err
}

// failSandboxCall replies with an error of the sandbox API. The SDKs tell the reasons for a 502 apart by these exact words.
func failSandboxCall(c server.Call, failure *api.Error) {
	if prefix, known := map[api.Code]string{codeGone: "The sandbox was not found", api.CodePortClosed: "The port is not open"}[failure.Code]; known {
		_ = c.Reply(http.StatusBadGateway, errorReply{http.StatusBadGateway, prefix + ": " + failure.Cause}) // the caller may have gone
	} else {
		fail(c, failure)
	}
}
