package e2b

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
	// E2B's guests have servers on these ports. Ours do not: the host answers for them.
	envdPort        = 49983
	interpreterPort = 49999

	idHeader           = "E2b-Sandbox-Id"
	portHeader         = "E2b-Sandbox-Port"
	accessTokenHeader  = "X-Access-Token"
	trafficTokenHeader = "E2b-Traffic-Access-Token"
)

var (
	// sandboxID matches no name. Those can be guessed, and so never stand for a sandbox before its caller is known.
	sandboxID   = regexp.MustCompile(`^sb-[a-z0-9]+$`)
	sandboxHost = regexp.MustCompile(`^(\d+)-(sb-[a-z0-9]+)\.`)
)

func isForSandbox(request *http.Request) bool {
	return request.Header.Get(idHeader) != "" || sandboxHost.MatchString(request.Host) || request.URL.Path == filesRoute
}

// visit is a call that has been let into a sandbox.
type visit struct {
	server.Call
	id    string
	guest service.Guest
	// user is empty for the template's own.
	user string
}

type visitKey struct{}

func visitOf(ctx context.Context) *visit { return ctx.Value(visitKey{}).(*visit) }

// inside answers for what runs in E2B's guests.
type inside struct {
	*API
	rpc http.Handler
	// routes has those that are plain HTTP, by port.
	routes map[int]map[string]func(*visit) error
}

func (a *API) newInside() inside {
	rpc := http.NewServeMux()
	a.serveProcesses(rpc)
	a.serveFilesystem(rpc)
	return inside{a, rpc, map[int]map[string]func(*visit) error{
		envdPort: {"GET /health": healthy, "GET " + filesRoute: download, "POST " + filesRoute: upload},
		interpreterPort: {
			"GET /health": healthy, "POST /execute": execute, "GET /contexts": listContexts, "POST /contexts": createContext,
			"DELETE /contexts/{id}": removeContext, "POST /contexts/{id}/restart": restartContext,
		},
	}}
}

// healthy asks the guest something. A gateway learns only then that it does not run.
func healthy(v *visit) error {
	_, err := v.guest.Stat(v.Context(), "/")
	return v.Done(err)
}

var contextInPath = regexp.MustCompile(`^/contexts/([^/]+)`)

func (i inside) serve(c server.Call) error {
	id, port, byName := c.Header.Get(idHeader), cmp.Or(c.Header.Get(portHeader), strconv.Itoa(envdPort)), false
	if match := sandboxHost.FindStringSubmatch(c.Host); match != nil {
		port, id, byName = match[1], match[2], true
	}
	number, err := server.ParsePort("port", port)
	if err != nil {
		return err
	}
	routes := i.routes[number]
	if routes != nil && allowOtherOrigins(c) {
		return c.Done(nil)
	}
	v, err := i.admit(c, id, number)
	if err != nil {
		return err
	} else if routes == nil {
		return c.Proxy(v.guest, number, byName)
	}
	if match := contextInPath.FindStringSubmatch(c.URL.Path); match != nil {
		c.SetPathValue("context", match[1])
	}
	if handle := routes[c.Method+" "+contextInPath.ReplaceAllLiteralString(c.URL.Path, "/contexts/{id}")]; handle != nil {
		return i.blame(v, handle(v))
	} else if number != envdPort || !strings.HasPrefix(c.URL.Path, processService) && !strings.HasPrefix(c.URL.Path, filesystemService) {
		return unknownRoute(c)
	}
	request := c.WithContext(context.WithValue(c.Context(), visitKey{}, v))
	request.Body = io.NopCloser(newMessageReader(c))
	i.rpc.ServeHTTP(c.Writer(), request)
	return nil
}

// allowOtherOrigins is safe, since a browser never sends these credentials by itself. It reports whether that is all that was asked.
func allowOtherOrigins(c server.Call) bool {
	for _, name := range []string{"Origin", "Methods", "Headers"} {
		c.Writer().Header().Set("Access-Control-Allow-"+name, "*")
	}
	return c.Method == http.MethodOptions
}

// absolute starts a relative path at the user's home.
func (v *visit) absolute(ctx context.Context, name string) (string, error) {
	if path.IsAbs(name) {
		return path.Clean(name), nil
	} else if name == "~" || strings.HasPrefix(name, "~/") {
		name = name[1:]
	}
	home, err := v.guest.Home(ctx, v.user)
	return path.Join(home, name), err
}

// codeGone stays within this package. It says that a sandbox cannot be entered, as against a file that is not there.
const codeGone api.Code = "gone"

// blame tells an error of the sandbox itself from one of what was asked of it.
func (a *API) blame(v *visit, err error) error {
	if api.HasCode(err, api.CodeNotFound) {
		if _, unknown := a.sandboxes.Get(v.Context(), v.id); unknown == nil {
			return err
		}
	}
	return asGone(err)
}

func asGone(err error) error {
	if api.HasCode(err, api.CodeNotFound) || api.HasCode(err, api.CodeSandboxPaused) || api.HasCode(err, api.CodeSandboxLost) {
		return api.NewError(codeGone, "the sandbox does not run", api.AsError(err).Cause, "")
	}
	return err
}

// failInside has the words that the SDKs tell the reasons for a 502 by.
func failInside(c server.Call, failure *api.Error) {
	if prefix, known := map[api.Code]string{codeGone: "The sandbox was not found", api.CodePortClosed: "The port is not open"}[failure.Code]; known {
		_ = c.Reply(http.StatusBadGateway, errorReply{http.StatusBadGateway, prefix + ": " + failure.Cause}) // the caller may have gone
	} else {
		fail(c, failure)
	}
}
