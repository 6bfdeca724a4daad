package template

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
)

const digestPrefix = "sha256:"

// AddContext stores a tar archive as a build context, which the org's builds can copy files from. It returns the context's digest.
func (s *Store) AddContext(ctx context.Context, org string, archive io.Reader) (api.BuildContext, error) {
	writer := s.Chunks.NewWriter(ctx)
	defer writer.Close()
	builder := filetree.NewBuilder(writer)
	if err := builder.AddTar(archive); err != nil {
		return api.BuildContext{}, err
	}
	tree, err := builder.Tree()
	if err != nil {
		return api.BuildContext{}, err
	}
	files, err := tree.Save(writer)
	if err != nil {
		return api.BuildContext{}, err
	}
	digest := store.SumOf(files)
	return api.BuildContext{Digest: digestPrefix + digest.String()}, writer.Commit(contextName(org, digest), store.Manifest{Files: files})
}

// HasContext reports whether this node has the org's build context with this digest.
func (s *Store) HasContext(ctx context.Context, org, digest string) bool {
	var id store.ID
	if id.UnmarshalText([]byte(strings.TrimPrefix(digest, digestPrefix))) != nil {
		return false
	}
	_, err := s.Chunks.Manifest(ctx, contextName(org, id))
	return err == nil
}

func contextName(org string, digest store.ID) string {
	return store.Cached("contexts", store.SumOf(org, digest))
}

// upload is a build context that a build has loaded.
type upload struct {
	files    filetree.Tree
	manifest store.Manifest
}

// Context implements recipe.Resolver.
func (b *build) Context(given string) (filetree.Tree, error) {
	if loaded, found := b.uploads[given]; found {
		return loaded.files, nil
	}
	const remedy = "Upload the files with POST /v1/contexts, and give their digest as context. The CLI and the SDKs do that by themselves."
	var digest store.ID
	if err := digest.UnmarshalText([]byte(strings.TrimPrefix(given, digestPrefix))); err != nil {
		return nil, api.Invalid("context", "a step copies files, but their context is not the digest of an upload", remedy)
	}
	m, err := b.writer.Use(contextName(b.org, digest))
	var tree filetree.Tree
	if err == nil {
		tree, err = filetree.Load(b.ctx, b.Chunks, m.Files)
	}
	if store.Damaged(err) {
		b.scrub(m)
		return nil, api.NewError(api.CodeNotFound, "no context "+given, "it was never uploaded, or has expired from the cache", remedy)
	}
	if err != nil {
		return nil, err
	}
	b.uploads[given] = upload{tree, m}
	return tree, nil
}

// StoreFile implements recipe.Resolver.
func (b *build) StoreFile(content string) (filetree.Entry, error) {
	tree, err := b.storeFile(strings.NewReader(content), int64(len(content)), 0o644)
	if err != nil {
		return filetree.Entry{}, err
	}
	return tree[0], b.writer.Flush()
}

// storeFile writes content to the chunk store, and returns a tree that holds just that file.
func (b *build) storeFile(content io.Reader, size, mode int64) (filetree.Tree, error) {
	builder := filetree.NewBuilder(b.writer)
	if err := builder.Add(&tar.Header{Typeflag: tar.TypeReg, Name: "file", Mode: mode, Size: size, ModTime: time.Now()}, content); err != nil {
		return nil, err
	}
	return builder.Tree()
}

// scrub reports whether all of a manifest's chunks are intact.
// It sets aside every corrupt chunk, so that storing the same files again repairs the manifest.
func (b *build) scrub(m store.Manifest) bool {
	ids, err := b.Chunks.Kept(b.ctx, m)
	// Verify runs even if the list is incomplete, so that the chunks that were listed are still scrubbed.
	return errors.Join(err, b.Chunks.Verify(b.ctx, ids)) == nil
}
