package engine

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

const (
	checkpointPrefix  = "cp-"
	checkpointFile    = "checkpoint.json"
	checkpointVersion = 1
)

// checkpoint is kept beside its snapshot's files. The folders are the only list of them.
type checkpoint struct {
	Version   int          `json:"version"`
	ID        string       `json:"id"`
	Sandbox   string       `json:"sandbox"`
	CreatedAt time.Time    `json:"created_at"`
	Ephemeral bool         `json:"ephemeral,omitempty"`
	Metadata  api.Metadata `json:"metadata,omitempty"`
	// Fork is the record that children get, if it is a fork point.
	Fork *record `json:"fork,omitempty"`
	heritage
}

// Checkpoint implements service.Service.
func (e *Engine) Checkpoint(ctx context.Context, id string, request api.CheckpointRequest) (_ api.Checkpoint, err error) {
	defer e.Telemetry.Measure(ctx, telemetry.Checkpoint)(&err)
	if err := request.Metadata.Check(); err != nil {
		return api.Checkpoint{}, err
	}
	var made string
	err = e.change(ctx, id, func(s *sandbox) (err error) {
		made, _, err = e.checkpoint(ctx, s, checkpoint{Ephemeral: request.Ephemeral, Metadata: request.Metadata})
		// A caller that has hung up would never learn the id.
		if err = cmp.Or(err, context.Cause(ctx)); err == nil {
			err = e.amend(s, func(r *record) { r.Checkpoints = append(e.remaining(r.Checkpoints), made) })
		}
		if err != nil {
			e.families.Delete(made)
			return errors.Join(err, os.RemoveAll(filepath.Join(s.family.Checkpoints(), made)), s.family.Settle())
		}
		return nil
	})
	if err != nil {
		return api.Checkpoint{}, err
	}
	return e.GetCheckpoint(ctx, made)
}

// checkpoint is a step of a change. It completes the document c.
func (e *Engine) checkpoint(ctx context.Context, s *sandbox, c checkpoint) (id string, paused time.Duration, err error) {
	id = checkpointPrefix + randomID()
	err = withStage(s.family, s.Secrets, func(stage vmm.Place) (err error) {
		var taken *snapshot.Snapshot
		if s.paused() {
			taken, err = s.stored.LinkInto(stage.Dir)
		} else if err = s.checkRuns(); err == nil {
			taken, paused, err = s.vm.Checkpoint(ctx, stage)
		}
		if err != nil {
			return err
		}
		c.Version, c.ID, c.Sandbox, c.CreatedAt, c.heritage = checkpointVersion, id, s.ID, time.Now().UTC(), s.heritage
		err = e.publish(taken, filepath.Join(s.family.Checkpoints(), id), checkpointFile, c)
		if err == nil {
			e.families.Store(id, s.family)
		}
		return err
	})
	return id, paused, err
}

// withCheckpoint lends use a checkpoint's snapshot.
func (e *Engine) withCheckpoint(c checkpoint, use func(*snapshot.Snapshot) error) error {
	return withStage(e.familyOf(c.ID), c.Secrets, func(stage vmm.Place) error {
		from, err := snapshot.Open(e.checkpointDir(c.ID))
		if err == nil {
			from, err = e.borrow(from, stage)
		}
		if err != nil {
			_, removed := e.readCheckpoint(c.ID)
			return cmp.Or(removed, err)
		}
		return use(from)
	})
}
