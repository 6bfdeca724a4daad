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

// chunkFinder finds chunks on this node, both in the chunk store and inside the files of templates.
type chunkFinder struct {
	chunks    *store.Store
	locations map[store.ID][]chunkLocation
	// sealedFiles maps the digest of a whole file to the path of a sealed file with that content, which can be hard-linked.
	sealedFiles map[store.ID]string
}

// chunkLocation is the byte range of a file that holds a chunk.
type chunkLocation struct {
	path string
	store.Ref
}

// newChunkFinder indexes the files of these templates, and the kernel's disk of modules.
// The caller must keep the templates in use while it uses the finder.
func (s *Store) newChunkFinder(templates ...*template) *chunkFinder {
	found := &chunkFinder{s.Chunks, map[store.ID][]chunkLocation{}, map[store.ID]string{}}
	dirs := []string{s.Home.Kernel()}
	for _, t := range templates {
		dirs = append(append(dirs, t.snapshotDirs()...), t.dir)
	}
	for _, dir := range dirs {
		index, _ := cache.ReadIndex(dir) // a folder without an index is skipped
		for name, file := range index {
			found.add(filepath.Join(dir, name), file)
		}
	}
	return found
}

func (s *chunkFinder) add(path string, file store.File) {
	digest := file.Digest()
	if s.sealedFiles[digest] != "" {
		return
	}
	if cache.IsSealed(path) {
		s.sealedFiles[digest] = path
	}
	for _, ref := range file.Chunks {
		s.locations[ref.ID] = append(s.locations[ref.ID], chunkLocation{path, ref})
	}
}

func (t *template) snapshotDirs() (dirs []string) {
	entries, _ := os.ReadDir(filepath.Join(t.dir, snapshotsDir))
	for _, entry := range entries {
		dirs = append(dirs, filepath.Join(t.dir, snapshotsDir, entry.Name()))
	}
	return dirs
}

// read returns a chunk's content, after checking the content against the ID.
func (s *chunkFinder) read(ctx context.Context, id store.ID) ([]byte, error) {
	for _, at := range s.locations[id] {
		if file, err := os.Open(at.path); err == nil {
			content := make([]byte, at.Length)
			_, err = file.ReadAt(content, at.Offset)
			file.Close()
			if err == nil && store.Sum(content) == id {
				return content, nil
			}
		}
	}
	return s.chunks.Chunk(ctx, id)
}

// missingChunks lists the chunks that are neither in a known file nor in the store. It does not read or verify any chunk.
func (s *chunkFinder) missingChunks(ctx context.Context, ids []store.ID) (missing []store.ID, _ error) {
	for _, id := range ids {
		if len(s.locations[id]) > 0 {
			continue
		} else if present, err := s.chunks.Has(ctx, id); err != nil {
			return nil, err
		} else if !present {
			missing = append(missing, id)
		}
	}
	return missing, nil
}

// assemble creates the files in dir. If some chunks are missing or corrupt, it returns their IDs, and the files are not complete.
func (s *chunkFinder) assemble(ctx context.Context, files cache.Index, dir string) ([]store.ID, error) {
	missing, err := s.missingChunks(ctx, store.Manifest{Files: files}.IDs())
	if err != nil || len(missing) > 0 {
		return missing, err
	}
	for name, file := range files {
		path := filepath.Join(dir, name)
		if err := os.RemoveAll(path); err != nil {
			return missing, err
		}
		if os.Link(s.sealedFiles[file.Digest()], path) == nil {
			continue
		}
		bad, err := s.write(ctx, file, path)
		missing = append(missing, bad...)
		if err != nil {
			return missing, err
		}
	}
	return missing, nil
}

// write creates one file from its chunks, and returns the IDs of the chunks that were missing or corrupt.
func (s *chunkFinder) write(ctx context.Context, file store.File, path string) (bad []store.ID, _ error) {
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
	if err == nil {
		err = out.Truncate(file.Size)
	}
	return bad, errors.Join(err, out.Close())
}

func pullName(m store.Manifest) string { return store.Cached("pulls", store.SumOf(m.Files)) }

// assembleAll creates each folder with its files and its index, or returns the chunks that must be fetched first.
// It begins by caching a partial manifest, which protects the chunks from garbage collection as they arrive.
func (s *Store) assembleAll(ctx context.Context, scope *scope.Scope, m store.Manifest, folders map[string]cache.Index) (missing []store.ID, err error) {
	writer := s.Chunks.In(scope.ID).NewWriter(ctx)
	defer writer.Close()
	if err := writer.Commit(pullName(m), store.Manifest{Files: m.Files, Partial: true}); err != nil {
		return nil, err
	}
	all, release := s.useAll()
	defer release()
	local := s.newChunkFinder(all...)
	for _, files := range folders {
		absent, err := local.missingChunks(ctx, store.Manifest{Files: files}.IDs())
		if err != nil {
			return nil, err
		}
		missing = append(missing, absent...)
	}
	if len(missing) > 0 {
		return missing, nil
	}
	for dir, files := range folders {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		if missing, err := local.assemble(ctx, files, dir); err != nil || len(missing) > 0 {
			return missing, err
		}
		if err := files.Write(dir); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
