package server

import (
	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// portRoute takes any method, and its query is the guest's business.
const portRoute = "/v1/sandboxes/{id}/ports/{port}/{rest...}"

// access says who may use a route.
type access int

const (
	anyone access = iota
	// member is the operator, or an API key that has the route's scope.
	member
	// keyHolder is a member who has sent a token, and whom Kubernetes cannot vouch for instead.
	keyHolder
	// owner is a member, or the token of the sandbox in the path.
	owner
	// bearer is a sandbox's token, which also says what sandbox is meant.
	bearer
)

type route struct {
	pattern string
	access  access
	scope   api.Scope
	handle  func(*exchange) error
}

func (s *server) routes() []route {
	const sandbox, process = "/v1/sandboxes/{id}", "/v1/sandboxes/{id}/processes/{process}"
	const workspace, revision = "/v1/workspaces/{name}", "/v1/workspaces/{name}/revisions/{revision}"
	const read, use, build, issue = api.ScopeRead, api.ScopeSandboxes, api.ScopeTemplates, api.ScopeKeys
	return []route{
		{"GET /healthz", anyone, read, healthy},
		{"GET /readyz", anyone, read, healthy},
		{"GET /v1/openapi.yaml", member, read, describeAPI},
		{"GET /metrics", member, read, s.metrics},
		{"GET /v1/metering", member, read, s.metering},

		{"POST /v1/sandboxes", member, use, s.createSandbox},
		{"GET /v1/sandboxes", member, read, s.listSandboxes},
		{"GET " + sandbox, owner, read, s.getSandbox},
		{"DELETE " + sandbox, owner, use, s.deleteSandbox},
		{"POST " + sandbox + "/terminate", owner, use, s.terminateSandbox},
		{"POST " + sandbox + "/fork", owner, use, s.forkSandbox},
		{"GET " + sandbox + "/logs", owner, use, s.sandboxLogs},
		{"POST " + sandbox + "/ttl", owner, use, s.setTTL},
		{"GET " + sandbox + "/network", owner, read, s.getNetwork},
		// A sandbox's token may be in the hands of the code that runs there.
		{"PUT " + sandbox + "/network", member, use, s.setNetwork},
		{"PATCH " + sandbox + "/metadata", member, use, s.setMetadata},
		{"GET " + sandbox + "/vitals", owner, use, s.inGuest(vitals)},

		{"POST " + sandbox + "/pause", owner, use, s.pause},
		{"POST " + sandbox + "/resume", owner, use, s.resume},
		{"POST " + sandbox + "/checkpoints", owner, use, s.checkpoint},
		{"GET " + sandbox + "/checkpoints", owner, read, s.listCheckpoints},
		{"POST " + sandbox + "/rollback", owner, use, s.rollback},
		{"GET /v1/snapshots", member, read, s.listCheckpoints},
		{"GET /v1/snapshots/{name}", member, read, s.getCheckpoint},
		{"DELETE /v1/snapshots/{name}", member, use, s.removeCheckpoint},

		{"POST " + sandbox + "/code", owner, use, s.inGuest(runCode)},
		{"POST " + sandbox + "/code/stream", owner, use, s.inGuest(runCodeStream)},
		{"POST " + sandbox + "/code/interrupt", owner, use, s.inGuest(onContext(service.Guest.InterruptCode))},
		{"POST " + sandbox + "/code/reset", owner, use, s.inGuest(onContext(service.Guest.ResetCode))},
		{"GET " + sandbox + "/code/contexts", owner, use, s.inGuest(listContexts)},

		{"POST " + sandbox + "/exec", owner, use, s.inGuest(exec)},
		{"POST " + sandbox + "/exec/stream", owner, use, s.inGuest(execStream)},
		{"POST /v1/exec", bearer, use, s.inGuest(exec)},
		{"POST /v1/exec/stream", bearer, use, s.inGuest(execStream)},

		{"POST " + sandbox + "/processes", owner, use, s.inGuest(startProcess)},
		{"GET " + sandbox + "/processes", owner, use, s.inGuest(listProcesses)},
		{"DELETE " + process, owner, use, s.inGuest(removeProcess)},
		{"GET " + process + "/output", owner, use, s.inGuest(followProcess)},
		{"POST " + process + "/stdin", owner, use, s.inGuest(writeStdin)},
		{"POST " + process + "/signal", owner, use, s.inGuest(signalProcess)},
		{"POST " + process + "/resize", owner, use, s.inGuest(resizeTerminal)},
		{"GET " + sandbox + "/pty", owner, use, s.inGuest(terminal)},
		{"GET /v1/pty", bearer, use, s.inGuest(terminal)},

		{portRoute, owner, use, s.inGuest(proxyPort)},
		{"GET " + sandbox + "/tunnels/{port}", owner, use, s.inGuest(tunnel)},
		{"POST " + sandbox + "/previews", owner, use, s.createPreview},

		{"GET " + sandbox + "/files", owner, use, s.inGuest(readFile)},
		{"PUT " + sandbox + "/files", owner, use, s.inGuest(writeFile)},
		{"DELETE " + sandbox + "/files", owner, use, s.inGuest(removeFile)},
		{"GET " + sandbox + "/dir", owner, use, s.inGuest(readDir)},
		{"PUT " + sandbox + "/dir", owner, use, s.inGuest(makeDir)},
		{"GET " + sandbox + "/stat", owner, use, s.inGuest(stat)},
		{"POST " + sandbox + "/move", owner, use, s.inGuest(move)},
		{"GET " + sandbox + "/archive", owner, use, s.inGuest(readArchive)},
		{"PUT " + sandbox + "/archive", owner, use, s.inGuest(writeArchive)},
		{"GET " + sandbox + "/watch", owner, use, s.inGuest(watch)},

		{"POST " + sandbox + "/workspace", member, use, s.bind},
		{"POST " + sandbox + "/commit", owner, use, s.commit},
		{"POST /v1/workspaces", member, use, s.createWorkspace},
		{"GET /v1/workspaces", member, read, s.listWorkspaces},
		{"GET " + workspace, member, read, s.getWorkspace},
		{"DELETE " + workspace, member, use, s.removeWorkspace},
		{"POST " + workspace + "/fork", member, use, s.branch(true)},
		{"POST " + workspace + "/revert", member, use, s.branch(false)},
		{"POST " + workspace + "/revisions", member, use, s.importFiles},
		{"GET " + workspace + "/revisions", member, read, s.listRevisions},
		{"GET " + revision, member, use, s.getRevision},
		{"GET " + revision + "/diff", member, use, s.diffRevision},
		{"GET " + revision + "/archive", member, use, s.exportFiles},
		{"POST " + revision + "/push", member, use, s.pushRevision},

		{"POST /v1/templates", member, build, s.buildTemplate},
		{"GET /v1/templates", member, read, s.listTemplates},
		{"GET /v1/templates/{name}", member, read, s.getTemplate},
		{"DELETE /v1/templates/{name}", member, build, s.removeTemplate},
		{"POST /v1/contexts", member, build, s.addContext},
		{"POST /v1/templates/{name}/push", member, build, s.pushTemplate},
		{"POST /v1/pulls", member, build, s.pullTemplate},
		{"DELETE /v1/store/templates/{name}", member, build, s.unpublishTemplate},
		{"POST /v1/store/check", member, build, s.check},
		{"POST /v1/store/gc", member, build, s.collect},

		{"POST /v1/pools", member, build, s.createPool},
		{"GET /v1/pools", member, read, s.listPools},
		{"GET /v1/pools/{name}", member, read, s.getPool},
		{"DELETE /v1/pools/{name}", member, build, s.removePool},
		{"POST /v1/pools/{name}/scale", member, build, s.scalePool},
		{"POST /v1/pools/{name}/refresh", member, build, s.refreshPool},

		{"GET /v1/whoami", member, read, whoami},
		{"POST /v1/keys", member, issue, s.createKey},
		{"GET /v1/keys", member, issue, s.listKeys},
		{"DELETE /v1/keys/{name}", member, issue, s.revokeKey},
	}
}
