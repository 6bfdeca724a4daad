package template

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm/scope"
)

// shelf finds chunks on this node: in its store, and in the files of its templates.
type shelf struct {
	chunks *store.Store
	places map[store.ID][]place
	// whole holds a sealed file for each digest of one.
	whole map[store.ID]string
}

type place struct {
	path string
	store.Ref
}

// newShelf is good for as long as the templates are in use.
func (s *Store) newShelf(templates ...*template) *shelf {
	found := &shelf{s.Chunks, map[store.ID][]place{}, map[store.ID]string{}}
	for _, t := range templates {
		for _, dir := range append(t.snapshotDirs(), t.dir) {
			index, _ := cache.ReadIndex(dir) // a folder without one has nothing to offer
			for name, file := range index {
				found.add(filepath.Join(dir, name), file)
			}
		}
	}
	return found
}

func (s *shelf) add(path string, file store.File) {
	if digest := file.Digest(); s.whole[digest] != "" {
		return
	} else if cache.IsSealed(path) {
		s.whole[digest] = path
	}
	for _, ref := range file.Chunks {
		s.places[ref.ID] = append(s.places[ref.ID], place{path, ref})
	}
}

func (t *template) snapshotDirs() (dirs []string) {
	entries, _ := os.ReadDir(filepath.Join(t.dir, snapshotsDir))
	for _, entry := range entries {
		dirs = append(dirs, filepath.Join(t.dir, snapshotsDir, entry.Name()))
	}
	return dirs
}

// read returns only content that has proved to be what its ID says.
func (s *shelf) read(ctx context.Context, id store.ID) ([]byte, error) {
	for _, at := range s.places[id] {
		if file, err := os.Open(at.path); err == nil {
			content := make([]byte, at.Length)
			_, err = file.ReadAt(content, at.Offset)
			if file.Close(); err == nil && store.Sum(content) == id {
				return content, nil
			}
		}
	}
	return s.chunks.Chunk(ctx, id)
}

// lacking lists the chunks that are nowhere on the shelf. It reads none.
func (s *shelf) lacking(ctx context.Context, ids []store.ID) (missing []store.ID, _ error) {
	for _, id := range ids {
		if len(s.places[id]) > 0 {
			continue
		} else if present, err := s.chunks.Has(ctx, id); err != nil {
			return nil, err
		} else if !present {
			missing = append(missing, id)
		}
	}
	return missing, nil
}

// assemble makes the files in the folder dir, unless it returns chunks that are missing or corrupt.
func (s *shelf) assemble(ctx context.Context, files cache.Index, dir string) ([]store.ID, error) {
	missing, err := s.lacking(ctx, store.Manifest{Files: files}.IDs())
	if len(missing) > 0 {
		return missing, err
	}
	for name, file := range files {
		path := filepath.Join(dir, name)
		if err = errors.Join(err, os.RemoveAll(path)); err == nil && os.Link(s.whole[file.Digest()], path) != nil {
			var bad []store.ID
			bad, err = s.write(ctx, file, path)
			missing = append(missing, bad...)
		}
	}
	return missing, err
}

func (s *shelf) write(ctx context.Context, file store.File, path string) (bad []store.ID, _ error) {
	out, err := sparse.Create(path)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	err = store.Each(ctx, file.Chunks, func(ctx context.Context, ref store.Ref) error {
		content, err := s.read(ctx, ref.ID)
		if store.Damaged(err) || err == nil && len(content) != ref.Length {
			mu.Lock()
			defer mu.Unlock()
			bad, err = append(bad, ref.ID), nil
		} else if err == nil {
			_, err = out.WriteAt(content, ref.Offset)
		}
		return err
	})
	return bad, errors.Join(err, out.Truncate(file.Size), out.Close())
}

func pullName(m store.Manifest) string { return store.Cached("pulls", store.SumOf(m.Files)) }

// assembleAll first leaves a manifest in the cache, which keeps the chunks that arrive for it.
func (s *Store) assembleAll(ctx context.Context, site *scope.Scope, m store.Manifest, folders map[string]cache.Index) (missing []store.ID, err error) {
	writer := s.Chunks.In(site.ID).NewWriter(ctx)
	defer writer.Close()
	if err := writer.Commit(pullName(m), store.Manifest{Files: m.Files, Partial: true}); err != nil {
		return nil, err
	}
	all, release := s.useAll()
	defer release()
	local := s.newShelf(all...)
	for _, files := range folders {
		lacking, unknown := local.lacking(ctx, store.Manifest{Files: files}.IDs())
		missing, err = append(missing, lacking...), errors.Join(err, unknown)
	}
	for dir, files := range folders {
		if err == nil && len(missing) == 0 {
			if err = os.MkdirAll(dir, 0o700); err == nil {
				missing, err = local.assemble(ctx, files, dir)
			}
		}
		if err == nil && len(missing) == 0 {
			err = files.Write(dir)
		}
	}
	return missing, err
}
