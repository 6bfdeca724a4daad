package template

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
)

// This file moves a sandbox's snapshot between nodes.
// It is in this package because most of a snapshot's chunks are in the files of its template, and so need not be sent.

// snapshotMeta is the metadata of a snapshot's manifest: the snapshot's description, and a document of the caller's.
type snapshotMeta struct {
	Snapshot json.RawMessage `json:"snapshot"`
	Document json.RawMessage `json:"document"`
}

// ExportSnapshot calls use with a manifest of a stored snapshot and a reader for its chunks, which is valid until use returns.
// The manifest also carries the caller's document, as JSON.
func (s *Store) ExportSnapshot(ctx context.Context, snap *snapshot.Snapshot, document any, use func(store.Manifest, transfer.Reader) error) error {
	index, err := s.indexOf(ctx, snap)
	if err != nil {
		return err
	}
	local := s.newChunkFinder()
	for name, file := range index {
		local.add(snap.Path(name), file)
	}
	var meta snapshotMeta
	meta.Snapshot, _ = json.Marshal(snap)
	meta.Document, _ = json.Marshal(document)
	m := store.Manifest{Files: index}
	m.Meta, _ = json.Marshal(meta)
	return use(m, func(ctx context.Context, id store.ID) ([]byte, error) {
		content, err := local.read(ctx, id)
		return store.Compress(content), err
	})
}

// indexOf returns the chunk index of a snapshot's files, and saves it for the next call.
// A file that is shared with a template is not read, because the template's index already describes it.
func (s *Store) indexOf(ctx context.Context, snap *snapshot.Snapshot) (cache.Index, error) {
	unlock, err := s.workLocks.Lock(ctx, snap.Dir)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if index, err := cache.ReadIndex(snap.Dir); err == nil {
		return index, nil
	}
	all, release := s.useAll()
	defer release()
	index := cache.Index{}
	for _, t := range all {
		for _, dir := range append(t.snapshotDirs(), t.dir) {
			known, _ := cache.ReadIndex(dir) // a folder without an index is skipped
			for name, file := range known {
				if sameFile(filepath.Join(dir, name), snap.Path(name)) && cache.IsSealed(snap.Path(name)) && slices.Contains(snap.Files(), name) {
					index[name] = file
				}
			}
		}
	}
	for _, name := range snap.Files() {
		if _, known := index[name]; !known {
			if err := index.Add(ctx, snap.Dir, name); err != nil {
				return nil, err
			}
		}
	}
	return index, index.Write(snap.Dir)
}

// PullSnapshot fetches a snapshot and its document, as ExportSnapshot offers them, into the empty folder dir of a scope.
// The remote is asked only for the chunks that this node lacks.
func (s *Store) PullSnapshot(ctx context.Context, from transfer.Remote, scope *scope.Scope, dir string) (_ *snapshot.Snapshot, document []byte, _ error) {
	m, err := from.Manifest(ctx)
	if err != nil {
		return nil, nil, err
	}
	var meta snapshotMeta
	snap := &snapshot.Snapshot{}
	if err := json.Unmarshal(m.Meta, &meta); err != nil {
		return nil, nil, fmt.Errorf("read a peer's snapshot: %w", err)
	}
	if err := jsonfile.Decode(meta.Snapshot, snapshot.Version, snap); err != nil {
		return nil, nil, fmt.Errorf("read a peer's snapshot: %w", err)
	}
	if err := snap.Check(); err != nil {
		return nil, nil, err
	}
	// Take the file names from the checked snapshot, so that the peer cannot choose a path.
	files := selectFiles(m, "", snap.Files())
	snap.Dir = dir
	if len(files) != len(m.Files) {
		return nil, nil, errors.New("the files in a peer's manifest are not the files of its snapshot")
	}
	// The fetched chunks belong to one sandbox, so there is no reason to keep them in the store once its files are written.
	defer func() { _ = s.Chunks.Remove(context.WithoutCancel(ctx), pullName(m)) }()
	err = s.fetchMissing(ctx, scope, from, func() ([]store.ID, error) { return s.assembleAll(ctx, scope, m, map[string]cache.Index{dir: files}) })
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return snap, meta.Document, snap.WriteManifest()
}
