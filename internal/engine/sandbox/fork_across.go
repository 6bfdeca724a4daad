package sandbox

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/checkpoint"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
)

// A fork crosses nodes in three steps: ForkPoint on the parent's node, and then ReceiveCheckpoint and ForkFrom on the other node.

// forkPointLife is how long a fork point is kept if the caller who should remove it has died.
const forkPointLife = time.Hour

// ForkPoint is a checkpoint that also holds the record which a sandbox's children start with.
type ForkPoint struct {
	Checkpoint string  `json:"checkpoint"`
	PauseMS    float64 `json:"pause_ms"`
}

// ForkPoint takes a fork point of a sandbox. The caller removes it.
func (s *Service) ForkPoint(ctx context.Context, id string, request api.ForkRequest) (point ForkPoint, err error) {
	ctx, end := s.options.Telemetry.Root(ctx, "fork point")
	defer end(&err)
	err = s.registry.Operate(ctx, id, func(parent *registry.Sandbox) (err error) {
		child := childRecord(ctx, parent)
		child.Checkpoints = nil // they stay on this node
		if child.Secrets, err = parent.Secrets.Inherit(request.AllowSecretInheritance); err != nil {
			return err
		}
		record := checkpoint.NewRecord(parent)
		record.Ephemeral, record.Fork = true, &child
		paused, err := s.takeCheckpoint(ctx, parent, record)
		if err != nil {
			return err
		}
		s.dropLater(record.ID)
		point = ForkPoint{record.ID, s.reportPause(paused)}
		return nil
	})
	return point, err
}

// ForkFrom makes the children of a fork point.
func (s *Service) ForkFrom(ctx context.Context, pointID string, request api.ForkRequest) (_ api.ForkResult, err error) {
	ctx, end := s.options.Telemetry.Trace(ctx, telemetry.Fork)
	defer end(&err)
	point, err := s.options.Checkpoints.Read(pointID)
	if err = cmp.Or(err, checkFork(request)); err != nil {
		return api.ForkResult{}, err
	} else if point.Fork == nil {
		return api.ForkResult{}, service.NoCheckpoint(pointID)
	}
	child := *point.Fork
	child.Secrets.Open(s.options.SecretKey)
	if err := cmp.Or(child.Secrets.Err(), s.options.Host.Offers(child.Isolation)); err != nil {
		return api.ForkResult{}, err
	}
	return s.registry.Once(ctx, idempotentFork(child.Parent, request), func(receipt *registry.Receipt) (result api.ForkResult, err error) {
		defer s.traffic.Begin()()
		defer s.useInherited(child)()
		reservation, err := s.reserveChildren(ctx, request.Count(), child.Settings)
		if err != nil {
			return result, err
		}
		defer reservation.Release()
		child.Receipt = receipt
		err = s.options.Checkpoints.WithSnapshot(point, func(from *snapshot.Snapshot) (err error) {
			result.Sandboxes, err = s.restoreChildren(ctx, from, request, child, reservation)
			return err
		})
		return result, err
	})
}

// Download fetches a checkpoint from another node into the empty folder dir of a scope. It returns the snapshot, and the checkpoint's record as JSON.
type Download func(family *scope.Scope, dir string) (*snapshot.Snapshot, []byte, error)

// ReceiveCheckpoint stores a checkpoint of another node, unless this node has it already.
func (s *Service) ReceiveCheckpoint(ctx context.Context, id string, download Download) error {
	if err := api.CheckName(id); err != nil {
		return err
	}
	unlock, err := s.arrivals.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err := s.options.Checkpoints.Read(id); err == nil {
		return nil
	}
	// The node has none of the checkpoint's relatives, so the checkpoint begins a new family.
	family, err := s.options.Scopes.Family(ctx, string(s.options.Scopes.Node.Dir))
	if err != nil {
		return err
	}
	defer family.Release()
	dir, err := family.Stage("arrival-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	staged, document, err := download(family, dir)
	if err != nil {
		return err
	}
	record, err := checkpoint.DecodeRecord(document)
	if err != nil {
		return err
	} else if record.ID != id {
		return errors.New("the peer sent a different checkpoint")
	}
	if err := s.options.Checkpoints.Save(staged, record); err != nil {
		return err
	}
	s.dropLater(id)
	return nil
}

func (s *Service) dropLater(checkpointID string) {
	s.tasks.After(forkPointLife, func(context.Context) { s.DropUnneededCheckpoints(checkpointID) })
}
