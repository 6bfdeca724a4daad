// Package mcp is mitos-mcp: the mitos API as tools of the Model Context Protocol.
package mcp

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/version"
)

const instructions = `mitos runs code in sandboxes: Linux microVMs that are isolated from the user's machine and its files.
Call create_sandbox once, and reuse its id: files, processes and interpreter variables stay between calls.
Call checkpoint before a risky step, and rollback to undo it. Call fork to try several approaches from the same state.
Sandboxes and checkpoints end with this session, so read out whatever must be kept.`

// minTTL leaves time for a renewal to arrive.
const minTTL = 5 * time.Second

// Config is mitos-mcp's flags.
type Config struct {
	// HTTP is the address to listen on. If it is empty, the one client is on stdio.
	HTTP string
	// Server chooses the mitos server.
	Server client.Options
	// TTL is how long sandboxes outlive the last sign of their client.
	TTL time.Duration
	// Allow is what every sandbox may reach, beside what its template allows. No tool takes a rule.
	Allow []string
}

type server struct {
	Config
	log      *slog.Logger
	protocol *sdk.Server
	// serving ends when the program is told to, and every session with it.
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
	s := &server{Config: config, log: log, serving: ctx, sessions: map[string]*session{}}
	s.protocol = sdk.NewServer(&sdk.Implementation{Name: "mitos", Version: version.String()}, &sdk.ServerOptions{
		Instructions: instructions,
		// The default would promise log messages, and a tool list that changes.
		Capabilities:       &sdk.ServerCapabilities{Tools: &sdk.ToolCapabilities{}},
		InitializedHandler: func(_ context.Context, request *sdk.InitializedRequest) { s.sessionOf(request.Session) },
	})
	s.protocol.AddReceivingMiddleware(explainFailures)
	s.addSandboxTools()
	s.addCheckpointTools()
	s.addWorkspaceTools()
	s.addExecTool()
	s.addCodeTool()
	s.addFileTools()
	return s
}

// sessionOf returns a client's session, and starts it if need be: the newest protocol has no handshake.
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

// connect makes a client for one piece of work. So progress reaches the call that waits for it,
// and the local daemon starts whenever it is needed, and no sooner.
func (s *server) connect(ctx context.Context, progress func(line string)) (*client.Client, error) {
	choice, err := s.choose(ctx)
	if err != nil {
		return nil, err
	}
	return choice.Connect(ctx, progress)
}

// choose keeps its first answer, so that sandboxes are not left behind when the user turns kubectl to another cluster.
func (s *server) choose(ctx context.Context) (_ *client.Choice, err error) {
	s.choosing.Lock()
	defer s.choosing.Unlock()
	if s.choice == nil {
		s.choice, err = client.Choose(ctx, s.Server)
	}
	return s.choice, err
}
