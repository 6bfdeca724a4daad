//go:build soak

package soak

import (
	"bytes"
	"context"
	"fmt"

	"mitos.run/mitos/api"
)

func (w *worker) commit(b *box) error {
	return w.committing(b, func(ctx context.Context) (api.Commit, error) {
		return w.host.Sandbox(b.id).Commit(ctx, api.CommitRequest{})
	})
}

// committing notes the revision of a request. One that is made and never acknowledged must hold the same, and is found in the log.
func (w *worker) committing(b *box, request func(context.Context) (api.Commit, error)) error {
	failure := w.insist(b, func(ctx context.Context) error {
		done, err := request(ctx)
		if done.Revision != nil {
			// If nothing has changed, it is the revision that it had already which must hold its files.
			w.counts.add("commits", "acknowledged", 1)
			w.revisions[done.Revision.ID] = b.contents.committed()
		}
		return err
	})
	var log []api.Revision
	if err := w.insist(nil, func(ctx context.Context) (err error) {
		log, err = w.host.Workspace(w.name).Log(ctx)
		return err
	}); err != nil {
		return err
	}
	for _, revision := range log {
		if _, known := w.revisions[revision.ID]; !known && revision.Phase == api.RevisionCommitted {
			w.counts.add("commits", "made and not acknowledged", 1)
			w.revisions[revision.ID] = b.contents.committed()
		}
	}
	return failure
}

func (w *worker) export(revision string) error {
	var archive bytes.Buffer
	if err := w.insist(nil, func(ctx context.Context) error {
		archive.Reset()
		return w.host.Workspace(w.name).Export(ctx, revision, &archive)
	}); err != nil {
		return err
	}
	found, err := sumArchive(&archive)
	if err == nil {
		err = w.revisions[revision].check(found)
	}
	if err != nil {
		return fmt.Errorf("in the revision %s: %w", revision, err)
	}
	w.counts.add("files checked", "in revisions", len(found))
	return nil
}
