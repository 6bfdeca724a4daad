package client

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

func (s *Sandbox) filePath(route, path string) string {
	return s.path + route + "?path=" + url.QueryEscape(path)
}

// ReadFile copies a file of the sandbox to w.
func (s *Sandbox) ReadFile(ctx context.Context, path string, w io.Writer) error {
	return s.client.download(ctx, s.filePath("/files", path), w)
}

// WriteFile writes a file atomically, and creates its parent folders.
// A zero mode keeps the mode of the old file, or gives a new file 0644.
func (s *Sandbox) WriteFile(ctx context.Context, path string, content io.Reader, mode fs.FileMode) error {
	target := s.filePath("/files", path)
	if mode != 0 {
		target += fmt.Sprintf("&mode=%o", mode.Perm())
	}
	// The wrapper hides any Close method, which package http would call.
	return s.client.do(ctx, http.MethodPut, target, struct{ io.Reader }{content})
}

// Remove deletes a file, or a folder with all its contents.
func (s *Sandbox) Remove(ctx context.Context, path string) error {
	return s.client.do(ctx, http.MethodDelete, s.filePath("/files", path), nil)
}

// ReadDir lists a folder.
func (s *Sandbox) ReadDir(ctx context.Context, path string) ([]api.DirEntry, error) {
	dir, err := call[api.Dir](ctx, s.client, http.MethodGet, s.filePath("/dir", path), nil)
	return dir.Entries, err
}

// Mkdir creates a folder and its parents. It is not an error if the folder exists.
func (s *Sandbox) Mkdir(ctx context.Context, path string) error {
	return s.client.do(ctx, http.MethodPut, s.filePath("/dir", path), nil)
}

// Stat describes a file, a folder or a link.
func (s *Sandbox) Stat(ctx context.Context, path string) (api.DirEntry, error) {
	return call[api.DirEntry](ctx, s.client, http.MethodGet, s.filePath("/stat", path), nil)
}

// Move renames a file or folder.
func (s *Sandbox) Move(ctx context.Context, from, to string) error {
	return s.client.do(ctx, http.MethodPost, s.path+"/move", api.MoveRequest{From: from, To: to})
}

// ReadArchive copies a folder's contents to w, as a tar archive.
func (s *Sandbox) ReadArchive(ctx context.Context, path string, w io.Writer) error {
	return s.client.download(ctx, s.filePath("/archive", path), w)
}

// WriteArchive unpacks a tar archive into a folder.
func (s *Sandbox) WriteArchive(ctx context.Context, path string, archive io.Reader) error {
	return s.client.do(ctx, http.MethodPut, s.filePath("/archive", path), struct{ io.Reader }{archive})
}

// Watch calls handle with a start event once the watch is in place, and then with each change in the folder.
// It returns when the folder is removed or handle fails.
func (s *Sandbox) Watch(ctx context.Context, path string, recursive bool, handle func(api.Event) error) error {
	_, err := s.client.stream(ctx, http.MethodGet, fmt.Sprintf("%s&recursive=%t", s.filePath("/watch", path), recursive), nil, handle)
	return err
}
