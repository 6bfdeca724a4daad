// Package mcp implements mitos-mcp, a client of the /v1 API that offers sandboxes to a model as tools of the Model Context Protocol.
// Each MCP session owns the sandboxes and checkpoints that it creates, and removes them when it ends.
package mcp

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/google/jsonschema-go/jsonschema"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/version"
)

const instructions = `mitos runs code in sandboxes: Linux microVMs that are isolated from the user's machine and its files.
Call create_sandbox once, and reuse its id: files, processes and interpreter variables stay between calls.
Call checkpoint before a risky step, and rollback to undo it. Call fork to try several approaches from the same state.
If a call fails with sandbox_lost, the VM has died but its files are kept: call resume.
Sandboxes and checkpoints end with this session, so read out whatever must be kept.`

// minTTL is the shortest --ttl. It leaves time for a renewal to arrive.
const minTTL = 5 * time.Second

// Config holds mitos-mcp's flags.
type Config struct {
	// HTTP is the address to listen on. If it is empty, the server has a single client, on stdio.
	HTTP string
	// Server chooses the mitos server.
	Server client.Options
	// TTL is how long sandboxes survive after the last sign of life from their client.
	TTL time.Duration
	// Allow is what every sandbox may reach, in addition to what its template allows. No tool lets a model add to it.
	Allow []string
}

type server struct {
	Config
	log      *slog.Logger
	protocol *sdk.Server
	// inputSchemas holds each tool's schema, by the tool's name.
	inputSchemas map[string]*jsonschema.Schema
	// serving ends when the program is told to stop. Every session ends with it.
	serving context.Context
	// token is what HTTP callers must send.
	token string

	choosing sync.Mutex
	choice   *client.Choice

	mu       sync.Mutex
	sessions map[string]*session
	running  sync.WaitGroup
}

// Run serves until ctx ends or stdin closes. It returns once it has removed what its clients made.
func Run(ctx context.Context, config Config, log *slog.Logger) error {
	if config.TTL < minTTL {
		return api.Invalid("--ttl", fmt.Sprintf("it is under %s", minTTL), "Give a duration such as 30m.")
	}
	token, err := client.FindToken(config.Server.Token)
	if err != nil {
		return err
	}
	s := newServer(ctx, config, log)
	s.token = token
	defer s.running.Wait()
	if config.HTTP != "" {
		return s.serveHTTP(ctx)
	}
	if err := s.protocol.Run(ctx, &sdk.StdioTransport{}); err != nil && ctx.Err() == nil {
		return api.NewError(api.CodeUnreachable, "the connection to the client broke", err.Error(),
			"Have an MCP client start mitos-mcp. Stdin takes one JSON-RPC message a line.")
	}
	return nil
}

func newServer(ctx context.Context, config Config, log *slog.Logger) *server {
	s := &server{Config: config, log: log, serving: ctx, inputSchemas: map[string]*jsonschema.Schema{}, sessions: map[string]*session{}}
	s.protocol = sdk.NewServer(&sdk.Implementation{Name: "mitos", Version: version.String()}, &sdk.ServerOptions{
		Instructions: instructions,
		// The default would promise log messages, and a tool list that changes.
		Capabilities:       &sdk.ServerCapabilities{Tools: &sdk.ToolCapabilities{}},
		InitializedHandler: func(_ context.Context, request *sdk.InitializedRequest) { s.sessionOf(request.Session) },
	})
	s.protocol.AddReceivingMiddleware(explainFailures, s.acceptLooseArguments)
	s.addSandboxTools()
	s.addCheckpointTools()
	s.addWorkspaceTools()
	s.addExecTool()
	s.addCodeTool()
	s.addFileTools()
	return s
}

// sessionOf returns a client's session. It starts the session on first use, because the newest protocol version has no handshake.
func (s *server) sessionOf(peer *sdk.ServerSession) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.sessions[peer.ID()]; known != nil {
		return known
	}
	started := &session{server: s, peer: peer}
	started.alive, started.end = context.WithCancel(s.serving)
	s.sessions[peer.ID()] = started
	s.running.Go(func() {
		started.run()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.sessions, peer.ID())
	})
	return started
}

func (s *server) endSession(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.sessions[id]; known != nil {
		known.end()
	}
}

// connect returns a new mitos client for one piece of work. With a client for each call, progress reaches the call that is
// waiting for it, and the local daemon is started whenever it is needed but no sooner.
func (s *server) connect(ctx context.Context, progress func(line string)) (*client.Client, error) {
	choice, err := s.choose(ctx)
	if err != nil {
		return nil, err
	}
	return choice.Connect(ctx, progress)
}

// choose picks the mitos server once and remembers it, so that sandboxes are not left behind if the user switches kubectl to
// another cluster.
func (s *server) choose(ctx context.Context) (_ *client.Choice, err error) {
	s.choosing.Lock()
	defer s.choosing.Unlock()
	if s.choice == nil {
		s.choice, err = client.Choose(ctx, s.Server)
	}
	return s.choice, err
}
