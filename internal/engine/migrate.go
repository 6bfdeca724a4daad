package engine

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
)

// A fork crosses nodes in three steps: ForkPoint on the parent's, then PullCheckpoint and ForkFrom on the other.

// pointLife is how long a fork point stays if its caller has died.
const pointLife = time.Hour

// ForkPoint is a checkpoint that also holds what a sandbox's forks inherit.
type ForkPoint struct {
	Checkpoint string  `json:"checkpoint"`
	PauseMS    float64 `json:"pause_ms"`
}

// ForkPoint takes one, which its caller removes.
func (e *Engine) ForkPoint(ctx context.Context, id string, request api.ForkRequest) (point ForkPoint, err error) {
	ctx, end := e.Telemetry.Root(ctx, "fork point")
	defer end(&err)
	err = e.change(ctx, id, func(s *sandbox) error {
		secrets, err := s.Secrets.Inherit(request.AllowSecretInheritance)
		if err != nil {
			return err
		}
		seed := s.forkSeed(secrets, service.CallerOf(ctx))
		seed.Checkpoints = nil // they stay on this node
		id, paused, err := e.checkpoint(ctx, s, checkpoint{Ephemeral: true, Fork: &seed})
		point = ForkPoint{id, e.notePause(paused)}
		e.dropLater(id)
		return err
	})
	return point, err
}

func (e *Engine) dropLater(checkpoint string) {
	time.AfterFunc(pointLife, func() { e.dropEphemeral([]string{checkpoint}) })
}

// ForkFrom makes the children of a fork point.
func (e *Engine) ForkFrom(ctx context.Context, point string, request api.ForkRequest) (_ api.ForkResult, err error) {
	ctx, end := e.Telemetry.Trace(ctx, telemetry.Fork)
	defer end(&err)
	c, err := e.readCheckpoint(point)
	if err = cmp.Or(err, checkFork(request)); err != nil {
		return api.ForkResult{}, err
	} else if c.Fork == nil {
		return api.ForkResult{}, service.NoCheckpoint(point)
	}
	seed := *c.Fork
	seed.Secrets.Open(e.SecretKey)
	if err := cmp.Or(seed.Secrets.Err(), e.Host.Offers(seed.Isolation)); err != nil {
		return api.ForkResult{}, err
	}
	return e.onceForFork(ctx, seed.Parent, request, func(keyed *receipt) (result api.ForkResult, err error) {
		defer e.keeper.giveWay()()
		room, err := e.reserveForks(ctx, request.Count(), seed)
		if err != nil {
			return result, err
		}
		defer room.release()
		seed.Receipt, seed.ExpiresAt = keyed, cmp.Or(expiryAfter(request.TTLSeconds), seed.ExpiresAt)
		err = e.withCheckpoint(c, func(from *snapshot.Snapshot) (err error) {
			result.Sandboxes, err = e.restoreAll(ctx, from, seed, room)
			return err
		})
		return result, err
	})
}

// ExportCheckpoint implements transfer.Node.
func (e *Engine) ExportCheckpoint(ctx context.Context, id string, use func(store.Manifest, transfer.Reader) error) error {
	c, err := e.readCheckpoint(id)
	if err != nil {
		return err
	}
	taken, err := snapshot.Open(e.checkpointDir(id))
	if err != nil {
		return err
	}
	return e.templates.ExportSnapshot(ctx, taken, c, use)
}

// PullCheckpoint copies one from a peer, which is asked only for the chunks that this node lacks. It returns the bytes moved.
func (e *Engine) PullCheckpoint(ctx context.Context, peer, id string) (moved int64, _ error) {
	unlock, err := e.changes.Lock(ctx, id)
	if err != nil {
		return 0, err
	}
	defer unlock()
	if _, err := e.readCheckpoint(id); err == nil {
		return 0, nil
	}
	from, err := e.Remotes.Peer(peer, transfer.Checkpoints, id)
	if err = cmp.Or(api.CheckName(id), err); err != nil {
		return 0, err
	}
	// Nothing of it is here yet, so it begins a family.
	family, err := e.Scopes.Family(ctx, string(e.Scopes.Node.Dir))
	if err != nil {
		return 0, err
	}
	defer family.Release()
	stage, err := family.Stage("arrival-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(stage)
	var c checkpoint
	taken, document, err := e.templates.PullSnapshot(ctx, from, family, stage)
	if err == nil {
		err = jsonfile.Decode(document, checkpointVersion, &c)
	}
	if err == nil && c.ID != id {
		err = errors.New("the peer sent another checkpoint")
	}
	if err == nil {
		err = e.publish(taken, filepath.Join(family.Checkpoints(), id), checkpointFile, c)
	}
	if err == nil {
		e.families.Store(id, family)
		e.dropLater(id)
	}
	return from.Moved(), err
}

// ExportWorkspace implements transfer.Node.
func (e *Engine) ExportWorkspace(ctx context.Context, name string, use func(store.Manifest, transfer.Reader) error) error {
	return e.workspaces.Lend(ctx, name, use)
}

// MirrorWorkspace makes sure that the node has a workspace of this identity, with the revisions that a peer has, if one is named.
// A workspace of the same name and another identity is removed.
func (e *Engine) MirrorWorkspace(ctx context.Context, name, identity, peer string) error {
	if e.workspaces.IsStale(name, identity) {
		if err := e.RemoveWorkspace(ctx, name); err != nil {
			return err
		}
	}
	if err := e.workspaces.Ensure(ctx, name, identity); err != nil || peer == "" {
		return err
	}
	return e.workspaces.Merge(ctx, name, func(part string) (transfer.Remote, error) { return e.Remotes.Peer(peer, transfer.Workspaces, part) })
}

// SetHead makes a revision that is here its workspace's head.
func (e *Engine) SetHead(ctx context.Context, name, revision string) error {
	return e.workspaces.SetHead(ctx, name, revision)
}

// HeadCheckpoint returns the checkpoint that a workspace's head is paired with, on whatever node, if any.
func (e *Engine) HeadCheckpoint(_ context.Context, name string) (string, error) {
	_, paired, err := e.workspaces.Start(name)
	return paired.Checkpoint, err
}
