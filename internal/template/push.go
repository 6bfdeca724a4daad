package template

import (
	"context"
	"errors"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/transfer"
)

// Export calls use with a template's manifest and a reader for its chunks, which is valid until use returns.
func (s *Store) Export(ctx context.Context, name string, use func(store.Manifest, transfer.Reader) error) error {
	t := s.use(named(name))
	if t == nil {
		return notFound(name)
	}
	defer s.release(t)
	lease, err := s.lease(ctx, s.useAgain(t), api.Resources{})
	if err != nil {
		return err
	}
	m, err := t.manifest(lease.Snapshot)
	local := s.newChunkFinder(t)
	// Release the lease early: a slow transfer must not block a snapshot of another size.
	// That is safe, because each chunk is verified as it is read.
	lease.Release()
	if err != nil {
		return err
	}
	return use(m, func(ctx context.Context, id store.ID) ([]byte, error) {
		if len(local.locations[id]) == 0 {
			return nil, api.NewError(api.CodeConflict, "the template has changed", "it was built again during the transfer", "Try again.")
		}
		content, err := local.read(ctx, id)
		if store.Damaged(err) {
			return nil, corrupt(t, errors.New("one of its files has changed since it was built"))
		}
		return store.Compress(content), err
	})
}

func describeTransfer(name string, m store.Manifest, other transfer.Remote) api.Transfer {
	described := api.Transfer{Template: name, Ref: other.String(), MovedBytes: other.Moved()}
	for _, file := range m.Files {
		described.TotalBytes += file.Bytes()
	}
	return described
}

// Push copies a template to a remote, which is sent only the chunks that it lacks.
func (s *Store) Push(ctx context.Context, name string, to transfer.Remote) (pushed api.Transfer, _ error) {
	err := s.Export(ctx, name, func(m store.Manifest, read transfer.Reader) error {
		progress.Printf(ctx, "Pushing %s to %s", name, to)
		err := to.Publish(ctx, m, read)
		pushed = describeTransfer(name, m, to)
		return err
	})
	return pushed, err
}
