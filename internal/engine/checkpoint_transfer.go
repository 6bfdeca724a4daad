package engine

import (
	"context"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
)

// This file moves checkpoints between nodes. They travel as chunks, in the same way as templates.

// ExportCheckpoint implements transfer.Node.
func (e *Engine) ExportCheckpoint(ctx context.Context, id string, use func(store.Manifest, transfer.Reader) error) error {
	record, err := e.checkpoints.Read(id)
	if err != nil {
		return err
	}
	stored, err := e.checkpoints.OpenSnapshot(id)
	if err != nil {
		return err
	}
	return e.templates.ExportSnapshot(ctx, stored, record, use)
}

// PullCheckpoint copies a checkpoint from a peer, and returns the bytes that were moved. It asks only for the chunks that this node lacks.
func (e *Engine) PullCheckpoint(ctx context.Context, peer, id string) (moved int64, _ error) {
	err := e.ReceiveCheckpoint(ctx, id, func(family *scope.Scope, dir string) (*snapshot.Snapshot, []byte, error) {
		from, err := e.options.Remotes.Peer(peer, transfer.Checkpoints, id)
		if err != nil {
			return nil, nil, err
		}
		defer func() { moved = from.Moved() }()
		return e.templates.PullSnapshot(ctx, from, family, dir)
	})
	return moved, err
}
