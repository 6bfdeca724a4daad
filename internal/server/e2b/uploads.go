package e2b

import (
	"archive/tar"
	"bufio"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
)

const uploadRoute = "/v3/uploads/"

// uploads joins the archives of a build's COPY steps into one context, each in the folder of its hash.
// They stream into the chunk store, and so lie nowhere else on the way.
type uploads struct {
	begin   sync.Once
	pipe    *io.PipeWriter
	stored  chan struct{}
	context api.BuildContext
	failure error

	mu       sync.Mutex
	archive  *tar.Writer
	received map[string]bool
}

func newUploads() *uploads { return &uploads{stored: make(chan struct{}), received: map[string]bool{}} }

// offerUpload names no build, so it means the newest one of its template.
func (a *API) offerUpload(c server.Call) error {
	org, hash := service.CallerOf(c.Context()).Org, c.PathValue("hash")
	found, waiting := a.builds.newest(func(r row[*build]) bool { return r.owner == org && r.value.ids[0] == c.PathValue("name") })
	if !waiting {
		return noBuild()
	}
	u := found.value.uploads
	u.begin.Do(func() {
		reader, writer := io.Pipe()
		u.pipe, u.archive = writer, tar.NewWriter(writer)
		a.background(c.Context(), func(ctx context.Context) {
			defer close(u.stored)
			u.context, u.failure = a.templates.AddContext(ctx, reader)
			reader.CloseWithError(u.failure)
		})
	})
	seal, err := a.gate.Seal("upload " + found.id)
	if err != nil {
		return err
	}
	target := url.URL{Scheme: "http", Host: c.Host, Path: path.Join(uploadRoute, found.id, hash), RawQuery: "seal=" + seal}
	if c.TLS != nil || c.Header.Get("X-Forwarded-Proto") == "https" {
		target.Scheme = "https"
	}
	return c.Reply(http.StatusCreated, map[string]any{"present": false, "url": target.String()})
}

// receiveUpload has its URL as its only credential.
func (a *API) receiveUpload(c server.Call) error {
	id := c.PathValue("build")
	found, known := a.builds.newest(func(r row[*build]) bool { return r.id == id })
	if !known {
		return noBuild()
	}
	if seal, err := a.gate.Seal("upload " + id); err != nil || !httpauth.EqualSecrets(seal, c.URL.Query().Get("seal")) {
		return cmp.Or(err, noBuild())
	}
	return found.value.uploads.add(c.PathValue("hash"), c.Body)
}

func (u *uploads) add(hash string, body io.Reader) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case !word.MatchString(hash) || strings.Contains(hash, "/"):
		return api.Invalid("hash", "it is no single word", "Upload to the URL that was given.")
	case u.pipe == nil:
		return api.Invalid("upload", "the build has started without files", "Send them before the build starts.")
	case !u.received[hash]:
		if err := u.copyBelow(hash, body); err != nil {
			err = api.Invalid("upload", api.AsError(err).Cause, "Send a tar archive, gzipped or not, and before the build starts.")
			u.pipe.CloseWithError(err)
			return err
		}
	}
	u.received[hash] = true
	// A client that is still sending would take an early reply for a failure.
	_, err := io.Copy(io.Discard, body)
	return err
}

func (u *uploads) copyBelow(folder string, body io.Reader) (err error) {
	buffered := bufio.NewReader(body)
	body = buffered
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		if body, err = gzip.NewReader(buffered); err != nil {
			return err
		}
	}
	below := func(name string) string { return folder + path.Clean("/"+name) }
	for files := tar.NewReader(body); err == nil; {
		var header *tar.Header
		if header, err = files.Next(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			break
		}
		if header.Name, header.Format = below(header.Name), tar.FormatPAX; header.Typeflag == tar.TypeLink {
			header.Linkname = below(header.Linkname)
		}
		if err = u.archive.WriteHeader(header); err == nil {
			_, err = io.Copy(u.archive, files)
		}
	}
	return err
}

// finish returns the digest of the context, if there is one.
func (u *uploads) finish() (string, error) {
	if u.begin.Do(func() {}); u.pipe == nil {
		return "", nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.pipe.CloseWithError(u.archive.Close())
	<-u.stored
	return u.context.Digest, u.failure
}

// abandon does nothing after finish.
func (u *uploads) abandon() {
	if u.begin.Do(func() {}); u.pipe != nil {
		u.pipe.CloseWithError(noBuild())
	}
}
