package server

import (
	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// portRoute accepts any method. Its query belongs to the server in the guest, and is not parsed.
const portRoute = "/v1/sandboxes/{id}/ports/{port}/{rest...}"

// access says who may use a route.
type access int

const (
	anyone access = iota
	// apiKey admits the operator, or an API key that has the route's scope. In a cluster, Kubernetes may admit the caller instead.
	apiKey
	// apiKeyOnly is like apiKey, but Kubernetes cannot admit the caller.
	apiKeyOnly
	// keyOrSandbox is like apiKey, and also admits the token of the sandbox in the path.
	keyOrSandbox
	// sandboxToken admits only a sandbox's token. The token also says which sandbox the request is for.
	sandboxToken
)

type route struct {
	pattern string
	access  access
	scope   api.Scope
	handle  func(*exchange) error
}

// routes lists every route of the API. Each group of handlers gets only the part of the service that it uses.
func (s *server) routes(backend service.Service) []route {
	host := hostPolicy{local: s.Local, imageDir: s.ImageDir, clustered: s.Delegate != nil}
	sandboxes, templates := sandboxHandlers{backend, host}, templateHandlers{backend, host}
	pools, workspaces := poolHandlers{backend, host}, workspaceHandlers{backend, host}
	checkpoints, maintenance, apiKeys := checkpointHandlers{backend}, maintenanceHandlers{backend}, keyHandlers{s.Keys}
	previews := previewHandlers{backend, s.Previews}

	const sandbox, process = "/v1/sandboxes/{id}", "/v1/sandboxes/{id}/processes/{process}"
	const workspace, revision = "/v1/workspaces/{name}", "/v1/workspaces/{name}/revisions/{revision}"
	const read, use, build, issue = api.ScopeRead, api.ScopeSandboxes, api.ScopeTemplates, api.ScopeKeys
	return []route{
		{"GET /healthz", anyone, read, healthy},
		{"GET /readyz", anyone, read, healthy},
		{"GET /v1/openapi.yaml", apiKey, read, describeAPI},
		{"GET /metrics", apiKey, read, s.metrics},
		{"GET /v1/metering", apiKey, read, sandboxes.metering},

		{"POST /v1/sandboxes", apiKey, use, sandboxes.createSandbox},
		{"GET /v1/sandboxes", apiKey, read, sandboxes.listSandboxes},
		{"GET " + sandbox, keyOrSandbox, read, sandboxes.getSandbox},
		{"DELETE " + sandbox, keyOrSandbox, use, sandboxes.deleteSandbox},
		{"POST " + sandbox + "/terminate", keyOrSandbox, use, sandboxes.terminateSandbox},
		{"POST " + sandbox + "/fork", keyOrSandbox, use, sandboxes.forkSandbox},
		{"GET " + sandbox + "/logs", keyOrSandbox, use, sandboxes.sandboxLogs},
		{"POST " + sandbox + "/ttl", keyOrSandbox, use, sandboxes.setTTL},
		{"GET " + sandbox + "/network", keyOrSandbox, read, sandboxes.getNetwork},
		// These two do not admit the sandbox's token, because the code that runs in the sandbox may have that token.
		{"PUT " + sandbox + "/network", apiKey, use, sandboxes.setNetwork},
		{"PATCH " + sandbox + "/metadata", apiKey, use, sandboxes.setMetadata},
		{"GET " + sandbox + "/vitals", keyOrSandbox, use, s.inGuest(vitals)},

		{"POST " + sandbox + "/pause", keyOrSandbox, use, sandboxes.pause},
		{"POST " + sandbox + "/resume", keyOrSandbox, use, sandboxes.resume},
		{"POST " + sandbox + "/checkpoints", keyOrSandbox, use, checkpoints.checkpoint},
		{"GET " + sandbox + "/checkpoints", keyOrSandbox, read, checkpoints.listCheckpoints},
		{"POST " + sandbox + "/rollback", keyOrSandbox, use, checkpoints.rollback},
		{"GET /v1/snapshots", apiKey, read, checkpoints.listCheckpoints},
		{"GET /v1/snapshots/{name}", apiKey, read, checkpoints.getCheckpoint},
		{"DELETE /v1/snapshots/{name}", apiKey, use, checkpoints.removeCheckpoint},

		{"POST " + sandbox + "/code", keyOrSandbox, use, s.inGuest(runCode)},
		{"POST " + sandbox + "/code/stream", keyOrSandbox, use, s.inGuest(runCodeStream)},
		{"POST " + sandbox + "/code/interrupt", keyOrSandbox, use, s.inGuest(onInterpreter(service.Guest.InterruptCode))},
		{"POST " + sandbox + "/code/reset", keyOrSandbox, use, s.inGuest(onInterpreter(service.Guest.ResetCode))},
		{"GET " + sandbox + "/code/contexts", keyOrSandbox, use, s.inGuest(listContexts)},

		{"POST " + sandbox + "/exec", keyOrSandbox, use, s.inGuest(exec)},
		{"POST " + sandbox + "/exec/stream", keyOrSandbox, use, s.inGuest(execStream)},
		{"POST /v1/exec", sandboxToken, use, s.inGuest(exec)},
		{"POST /v1/exec/stream", sandboxToken, use, s.inGuest(execStream)},

		{"POST " + sandbox + "/processes", keyOrSandbox, use, s.inGuest(startProcess)},
		{"GET " + sandbox + "/processes", keyOrSandbox, use, s.inGuest(listProcesses)},
		{"DELETE " + process, keyOrSandbox, use, s.inGuest(removeProcess)},
		{"GET " + process + "/output", keyOrSandbox, use, s.inGuest(followProcess)},
		{"POST " + process + "/stdin", keyOrSandbox, use, s.inGuest(writeStdin)},
		{"POST " + process + "/signal", keyOrSandbox, use, s.inGuest(signalProcess)},
		{"POST " + process + "/resize", keyOrSandbox, use, s.inGuest(resizeTerminal)},
		{"GET " + sandbox + "/pty", keyOrSandbox, use, s.inGuest(terminal)},
		{"GET /v1/pty", sandboxToken, use, s.inGuest(terminal)},

		{portRoute, keyOrSandbox, use, s.inGuest(proxyPort)},
		{"GET " + sandbox + "/tunnels/{port}", keyOrSandbox, use, s.inGuest(tunnel)},
		{"POST " + sandbox + "/previews", keyOrSandbox, use, previews.createPreview},

		{"GET " + sandbox + "/files", keyOrSandbox, use, s.inGuest(readFile)},
		{"PUT " + sandbox + "/files", keyOrSandbox, use, s.inGuest(writeFile)},
		{"DELETE " + sandbox + "/files", keyOrSandbox, use, s.inGuest(removeFile)},
		{"GET " + sandbox + "/dir", keyOrSandbox, use, s.inGuest(readDir)},
		{"PUT " + sandbox + "/dir", keyOrSandbox, use, s.inGuest(makeDir)},
		{"GET " + sandbox + "/stat", keyOrSandbox, use, s.inGuest(stat)},
		{"POST " + sandbox + "/move", keyOrSandbox, use, s.inGuest(move)},
		{"GET " + sandbox + "/archive", keyOrSandbox, use, s.inGuest(readArchive)},
		{"PUT " + sandbox + "/archive", keyOrSandbox, use, s.inGuest(writeArchive)},
		{"GET " + sandbox + "/watch", keyOrSandbox, use, s.inGuest(watch)},

		{"POST " + sandbox + "/workspace", apiKey, use, workspaces.bind},
		{"POST " + sandbox + "/commit", keyOrSandbox, use, workspaces.commit},
		{"POST /v1/workspaces", apiKey, use, workspaces.createWorkspace},
		{"GET /v1/workspaces", apiKey, read, workspaces.listWorkspaces},
		{"GET " + workspace, apiKey, read, workspaces.getWorkspace},
		{"DELETE " + workspace, apiKey, use, workspaces.removeWorkspace},
		{"POST " + workspace + "/fork", apiKey, use, workspaces.branch(true)},
		{"POST " + workspace + "/revert", apiKey, use, workspaces.branch(false)},
		{"POST " + workspace + "/revisions", apiKey, use, workspaces.importFiles},
		{"GET " + workspace + "/revisions", apiKey, read, workspaces.listRevisions},
		{"GET " + revision, apiKey, use, workspaces.getRevision},
		{"GET " + revision + "/diff", apiKey, use, workspaces.diffRevision},
		{"GET " + revision + "/archive", apiKey, use, workspaces.exportFiles},
		{"POST " + revision + "/push", apiKey, use, workspaces.pushRevision},

		{"POST /v1/templates", apiKey, build, templates.buildTemplate},
		{"GET /v1/templates", apiKey, read, templates.listTemplates},
		{"GET /v1/templates/{name}", apiKey, read, templates.getTemplate},
		{"DELETE /v1/templates/{name}", apiKey, build, templates.removeTemplate},
		{"POST /v1/contexts", apiKey, build, templates.addContext},
		{"POST /v1/templates/{name}/push", apiKey, build, templates.pushTemplate},
		{"POST /v1/pulls", apiKey, build, templates.pullTemplate},
		{"DELETE /v1/store/templates/{name}", apiKey, build, templates.unpublishTemplate},
		{"POST /v1/store/check", apiKey, build, maintenance.check},
		{"POST /v1/store/gc", apiKey, build, maintenance.collect},

		{"POST /v1/pools", apiKey, build, pools.createPool},
		{"GET /v1/pools", apiKey, read, pools.listPools},
		{"GET /v1/pools/{name}", apiKey, read, pools.getPool},
		{"DELETE /v1/pools/{name}", apiKey, build, pools.removePool},
		{"POST /v1/pools/{name}/scale", apiKey, build, pools.scalePool},
		{"POST /v1/pools/{name}/refresh", apiKey, build, pools.refreshPool},

		{"GET /v1/whoami", apiKey, read, whoami},
		{"POST /v1/keys", apiKey, issue, apiKeys.createKey},
		{"GET /v1/keys", apiKey, issue, apiKeys.listKeys},
		{"DELETE /v1/keys/{name}", apiKey, issue, apiKeys.revokeKey},
	}
}
