// Package store is the chunk store, which holds templates, build steps and workspace revisions.
//
// Content is cut into compressed chunks, each named by its SHA-256. A manifest lists the chunks of some files, and keeps those chunks
// from being collected. A pin is a temporary manifest that does the same for a Writer at work.
// docs/formats.md gives the layout.
package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"time"

	"mitos.run/mitos/internal/storage/store/backend"
)

// The folders of a store.
const (
	chunksFolder    = "chunks"
	manifestsFolder = "manifests"
	pinsFolder      = "pins"
	sweepsFolder    = "sweeps"
	corruptFolder   = "corrupt"
)

// parallelism is how many objects are read or written at once. It hides the latency of a disk's syncs, or of a network.
const parallelism = 16

// Store is a chunk store. It is safe for concurrent use, also by several daemons.
type Store struct {
	backend backend.Backend
	// keys is nil without encryption. With encryption, secret is the root scope's key, and scope is the scope that writers encrypt for.
	keys   Keys
	secret []byte
	scope  string
}

// New returns the store that a backend holds.
func New(b backend.Backend) *Store { return &Store{backend: b} }

// Has reports whether a chunk exists, without reading it.
func (s *Store) Has(ctx context.Context, id ID) (bool, error) {
	_, err := s.backend.Stat(ctx, s.chunkName(id))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Chunk returns a chunk's content, or fs.ErrNotExist, or ErrCorrupt. A corrupt chunk is moved aside, so that it can be written again.
func (s *Store) Chunk(ctx context.Context, id ID) ([]byte, error) {
	content, _, err := s.read(ctx, id)
	return content, err
}

// Compressed is like Chunk, but returns the compressed form, for sending elsewhere.
func (s *Store) Compressed(ctx context.Context, id ID) ([]byte, error) {
	_, compressed, err := s.read(ctx, id)
	return compressed, err
}

func (s *Store) read(ctx context.Context, id ID) (content, compressed []byte, err error) {
	name := s.chunkName(id)
	stored, err := s.backend.Get(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	if compressed, err = s.openChunk(id, stored); err == nil {
		content, err = Decompress(id, compressed)
	}
	if err != nil && s.backend.Put(ctx, path.Join(corruptFolder, path.Base(name)), stored) == nil {
		err = errors.Join(err, s.backend.Delete(ctx, name))
	}
	return content, compressed, err
}

// Damaged reports whether an error says that something stored is missing or corrupt.
func Damaged(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) }

// Manifest reads a manifest, or returns fs.ErrNotExist. To keep its chunks from being collected meanwhile, use Writer.Hold.
func (s *Store) Manifest(ctx context.Context, name string) (Manifest, error) {
	return s.readManifest(ctx, path.Join(manifestsFolder, name))
}

func (s *Store) readManifest(ctx context.Context, object string) (m Manifest, _ error) {
	stored, err := s.backend.Get(ctx, object)
	if err != nil {
		return m, err
	}
	if stored, err = s.openManifest(ctx, object, stored); err == nil {
		m, err = DecodeManifest(stored)
	}
	if err != nil {
		return m, fmt.Errorf("%s: %w", object, err)
	}
	return m, nil
}

func (s *Store) writeManifest(ctx context.Context, object string, m Manifest) error {
	stored, err := m.Encode()
	if err == nil {
		stored, err = s.sealManifest(ctx, object, stored)
	}
	if err != nil {
		return err
	}
	return s.backend.Put(ctx, object, stored)
}

// Remove deletes a manifest, if it exists. The next Collect frees the chunks that nothing else keeps.
func (s *Store) Remove(ctx context.Context, name string) error {
	return s.backend.Delete(ctx, path.Join(manifestsFolder, name))
}

// List calls each for the manifests below a folder.
func (s *Store) List(ctx context.Context, folder string, each func(name string, written time.Time) error) error {
	return s.backend.List(ctx, path.Join(manifestsFolder, folder), func(object backend.Object) error {
		return each(strings.TrimPrefix(object.Name, manifestsFolder+"/"), object.Modified)
	})
}
