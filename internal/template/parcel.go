package template

import (
	"cmp"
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

// A sandbox's snapshot moves by way of this package, since most of its chunks are in the files of its template.

// parcel is what the manifest of such a snapshot says besides its files.
type parcel struct {
	Snapshot json.RawMessage `json:"snapshot"`
	Document json.RawMessage `json:"document"`
}

// ExportSnapshot lends use a stored snapshot, with a document of the caller's, as a manifest and the means to read its chunks.
func (s *Store) ExportSnapshot(ctx context.Context, taken *snapshot.Snapshot, document any, use func(store.Manifest, transfer.Reader) error) error {
	index, err := s.indexOf(ctx, taken)
	if err != nil {
		return err
	}
	local := s.newShelf()
	for name, file := range index {
		local.add(taken.Path(name), file)
	}
	var meta parcel
	meta.Snapshot, _ = json.Marshal(taken)
	meta.Document, _ = json.Marshal(document)
	m := store.Manifest{Files: index}
	m.Meta, _ = json.Marshal(meta)
	return use(m, func(ctx context.Context, id store.ID) ([]byte, error) {
		content, err := local.read(ctx, id)
		return store.Compress(content), err
	})
}

// indexOf reads only the files that no template shares, and those only once.
func (s *Store) indexOf(ctx context.Context, taken *snapshot.Snapshot) (cache.Index, error) {
	unlock, err := s.making.Lock(ctx, taken.Dir)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if index, err := cache.ReadIndex(taken.Dir); err == nil {
		return index, nil
	}
	all, release := s.useAll()
	defer release()
	index := cache.Index{}
	for _, t := range all {
		for _, dir := range append(t.snapshotDirs(), t.dir) {
			known, _ := cache.ReadIndex(dir) // a folder without one has nothing to offer
			for name, file := range known {
				if sameFile(filepath.Join(dir, name), taken.Path(name)) && cache.IsSealed(taken.Path(name)) && slices.Contains(taken.Files(), name) {
					index[name] = file
				}
			}
		}
	}
	for _, name := range taken.Files() {
		if _, known := index[name]; !known {
			if err := index.Add(ctx, taken.Dir, name); err != nil {
				return nil, err
			}
		}
	}
	return index, index.Write(taken.Dir)
}

// PullSnapshot puts what ExportSnapshot gives into an empty folder of a scope. The remote is asked only for the chunks that this node lacks.
func (s *Store) PullSnapshot(ctx context.Context, from transfer.Remote, site *scope.Scope, dir string) (_ *snapshot.Snapshot, document []byte, _ error) {
	m, err := from.Manifest(ctx)
	if err != nil {
		return nil, nil, err
	}
	var meta parcel
	taken := &snapshot.Snapshot{}
	if err := cmp.Or(json.Unmarshal(m.Meta, &meta), jsonfile.Decode(meta.Snapshot, snapshot.Version, taken)); err != nil {
		return nil, nil, fmt.Errorf("read a peer's snapshot: %w", err)
	} else if err := taken.Check(); err != nil {
		return nil, nil, err
	}
	// Chosen by the snapshot's own list, so that no name of the peer's becomes a path.
	files := pick(m, "", taken.Files())
	if taken.Dir = dir; len(files) != len(m.Files) {
		return nil, nil, errors.New("a peer's manifest has other files than its snapshot")
	}
	// The chunks that arrive are of one sandbox, and of no use once they are in its files.
	defer func() { _ = s.Chunks.Remove(context.WithoutCancel(ctx), pullName(m)) }()
	err = s.gather(ctx, site, from, func() ([]store.ID, error) { return s.assembleAll(ctx, site, m, map[string]cache.Index{dir: files}) })
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return taken, meta.Document, taken.WriteManifest()
}
