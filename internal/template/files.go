package template

import (
	"archive/tar"
	"cmp"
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

// AddContext stores the files of a tar archive for an org's builds to copy from, and returns their digest.
func (s *Store) AddContext(ctx context.Context, org string, archive io.Reader) (api.BuildContext, error) {
	writer := s.Chunks.NewWriter(ctx)
	defer writer.Close()
	builder := filetree.NewBuilder(writer)
	if err := builder.AddTar(archive); err != nil {
		return api.BuildContext{}, err
	}
	tree, err := builder.Tree()
	files, unsaved := tree.Save(writer)
	if err = cmp.Or(err, unsaved); err != nil {
		return api.BuildContext{}, err
	}
	digest := store.SumOf(files)
	return api.BuildContext{Digest: digestPrefix + digest.String()}, writer.Commit(contextName(org, digest), store.Manifest{Files: files})
}

// HasContext reports whether an org's upload is here.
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

// Context implements recipe.World.
func (b *build) Context() (filetree.Tree, error) {
	if b.context != nil {
		return *b.context, nil
	}
	const remedy = "Upload the files with POST /v1/contexts, and give their digest as context. The CLI and the SDKs do that by themselves."
	var digest store.ID
	if err := digest.UnmarshalText([]byte(strings.TrimPrefix(b.request.Context, digestPrefix))); err != nil {
		return nil, api.Invalid("context", "a step copies files, and context is no digest", remedy)
	}
	m, err := b.writer.Use(contextName(b.org, digest))
	var tree filetree.Tree
	if b.uploaded = m; err == nil {
		tree, err = filetree.Load(b.ctx, b.Chunks, m.Files)
	}
	if store.Damaged(err) {
		b.scrub(m)
		return nil, api.NewError(api.CodeNotFound, "no context "+b.request.Context, "it was never uploaded, or has left the cache", remedy)
	}
	b.context = &tree
	return tree, err
}

// Keep implements recipe.World.
func (b *build) Keep(content string) (filetree.Entry, error) {
	tree, err := b.keep(strings.NewReader(content), int64(len(content)), 0o644)
	if err != nil {
		return filetree.Entry{}, err
	}
	return tree[0], b.writer.Flush()
}

// keep returns a tree of one file.
func (b *build) keep(content io.Reader, size, mode int64) (filetree.Tree, error) {
	builder := filetree.NewBuilder(b.writer)
	if err := builder.Add(&tar.Header{Typeflag: tar.TypeReg, Name: "file", Mode: mode, Size: size, ModTime: time.Now()}, content); err != nil {
		return nil, err
	}
	return builder.Tree()
}

// scrub reports whether a manifest is whole. It sets aside every corrupt chunk, so that storing the files once more mends it.
func (b *build) scrub(m store.Manifest) bool {
	ids, err := b.Chunks.Kept(b.ctx, m)
	return errors.Join(err, b.Chunks.Verify(b.ctx, ids)) == nil
}
