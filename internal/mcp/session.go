package mcp

import (
	"context"
	"errors"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

const (
	// upkeepTimeout bounds one round of renewals or removals.
	upkeepTimeout  = 30 * time.Second
	upkeepRequests = 8
)

// session is one MCP client, with the sandboxes and checkpoints that it has created.
type session struct {
	server *server
	peer   *sdk.ServerSession
	alive  context.Context
	end    context.CancelFunc

	sandboxes, checkpoints idSet
}

// run renews the sandboxes' TTLs for as long as the client is connected, and then removes everything that the client created.
func (s *session) run() {
	closed := make(chan struct{})
	go func() {
		_ = s.peer.Wait() // how the client went makes no difference
		s.end()
		close(closed)
	}()
	if s.server.HTTP != "" {
		go s.repeat(s.ping)
	}
	s.repeat(func() { s.forEach(&s.sandboxes, "renew", s.renew) })

	// Remove at once, since clients kill a server that is slow to exit. Then remove again, for whatever unfinished calls have
	// created since.
	s.removeAll()
	<-closed
	s.removeAll()
}

// repeat calls act several times per TTL until the session ends, so that nearly a whole TTL remains if the machine goes to sleep.
func (s *session) repeat(act func()) {
	for ticks := time.Tick(min(s.server.TTL/4, time.Minute)); ; {
		select {
		case <-ticks:
			act()
		case <-s.alive.Done():
			return
		}
	}
}

// ping keeps an idle HTTP session from timing out, since its client's answer counts as a request.
// If the session has timed out anyway, the SDK waits for its calls, so ping cancels them.
func (s *session) ping() {
	ctx, cancel := context.WithTimeout(s.alive, s.server.TTL/4)
	defer cancel()
	if errors.Is(s.peer.Ping(ctx, nil), sdk.ErrConnectionClosed) {
		s.end()
	}
}

func (s *session) removeAll() {
	s.forEach(&s.sandboxes, "terminate", s.terminate)
	s.forEach(&s.checkpoints, "delete", s.deleteCheckpoint)
}

// forEach acts on every id of a set. Nobody waits for the outcome, so failures are logged.
func (s *session) forEach(set *idSet, verb string, act func(context.Context, *client.Client, string) error) {
	ids := set.all()
	if len(ids) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), upkeepTimeout)
	defer cancel()
	mitos, err := s.server.connect(ctx, nil)
	if err != nil {
		s.server.log.Warn("cannot "+verb, "ids", ids, "error", err)
		return
	}
	defer mitos.Close()
	var requests errgroup.Group
	requests.SetLimit(upkeepRequests)
	for _, id := range ids {
		requests.Go(func() error { return act(ctx, mitos, id) })
	}
	if err := requests.Wait(); err != nil {
		s.server.log.Warn("cannot "+verb+" all", "ids", ids, "error", err)
	}
}

func (s *session) ttlSeconds() int64 { return int64(s.server.TTL / time.Second) }

// renew resets a sandbox's TTL. If the sandbox has ended, it removes the id from the session.
func (s *session) renew(ctx context.Context, mitos *client.Client, id string) error {
	_, err := mitos.Sandbox(id).SetTTL(ctx, s.ttlSeconds())
	if api.HasCode(err, api.CodeNotFound) {
		s.sandboxes.remove(id)
		return nil
	}
	return err
}

func (s *session) terminate(ctx context.Context, mitos *client.Client, id string) error {
	return forgetIfGone(&s.sandboxes, id, mitos.Sandbox(id).Terminate(ctx))
}

func (s *session) deleteCheckpoint(ctx context.Context, mitos *client.Client, id string) error {
	return forgetIfGone(&s.checkpoints, id, mitos.RemoveCheckpoint(ctx, id))
}

// forgetIfGone takes the result of a removal, and drops the id from the set if the object is gone. After a failure it keeps the
// id for another try.
func forgetIfGone(set *idSet, id string, removal error) error {
	if removal != nil && !api.HasCode(removal, api.CodeNotFound) {
		return removal
	}
	set.remove(id)
	return nil
}
