//go:build soak

package soak

// This file commits workspaces, and checks their revisions.

import (
	"bytes"
	"context"
	"fmt"

	"mitos.run/mitos/api"
)

func (w *worker) commit(s *sandbox) error {
	return errorOf(w.commitBy(s, func(ctx context.Context) (*api.Commit, error) {
		done, err := w.host.Sandbox(s.id).Commit(ctx, api.CommitRequest{})
		return &done, err
	}))
}

// commitBy retries a request that commits a sandbox. The request returns nil in place of a commit whose result never arrived.
// commitBy returns the revisions that must hold the sandbox's files. It finds those that were made but not acknowledged in the workspace's log.
func (w *worker) commitBy(s *sandbox, request func(context.Context) (*api.Commit, error)) (revisions []string, _ error) {
	expect := func(revision, how string) {
		w.counts.add("commits", how, 1)
		w.revisions[revision], revisions = s.contents.committed(), append(revisions, revision)
	}
	var acknowledged *api.Commit
	failure := w.retry(s, func(ctx context.Context) (err error) {
		acknowledged, err = request(ctx)
		return err
	})
	if failure == nil && acknowledged != nil {
		s.contents.markSynced(inWorkspace)
		if acknowledged.Revision != nil {
			// If nothing had changed, this is the sandbox's earlier revision, which must then hold the same files.
			expect(acknowledged.Revision.ID, "acknowledged")
		} else if err := s.contents.committed().check(nil); err != nil {
			return nil, fmt.Errorf("a commit of %s made no revision: %w", s.id, err)
		}
	}
	var log []api.Revision
	if err := w.retry(nil, func(ctx context.Context) (err error) {
		log, err = w.host.Workspace(w.name).Log(ctx)
		return err
	}); err != nil {
		return nil, err
	}
	for _, revision := range log {
		if _, known := w.revisions[revision.ID]; !known && revision.Phase == api.RevisionCommitted {
			expect(revision.ID, "made but not acknowledged")
		}
	}
	return revisions, failure
}

// export checks the files of a revision.
func (w *worker) export(revision string) error {
	var archive bytes.Buffer
	if err := w.retry(nil, func(ctx context.Context) error {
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
