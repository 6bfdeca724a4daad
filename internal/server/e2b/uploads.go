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

// uploads joins the archives of a build's COPY steps into one build context. Each archive goes into a folder named after its hash.
// The files stream straight into the chunk store, and are never buffered on disk.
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

// offerUpload returns the URL to which the SDK uploads one archive. The request names no build, so it is for the template's newest build.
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
	signature, err := a.gate.Sign("upload " + found.id)
	if err != nil {
		return err
	}
	target := url.URL{Scheme: "http", Host: c.Host, Path: path.Join(uploadRoute, found.id, hash), RawQuery: "seal=" + signature}
	if c.TLS != nil || c.Header.Get("X-Forwarded-Proto") == "https" {
		target.Scheme = "https"
	}
	return c.Reply(http.StatusCreated, map[string]any{"present": false, "url": target.String()})
}

// receiveUpload takes one archive. The URL from offerUpload is the caller's only credential.
func (a *API) receiveUpload(c server.Call) error {
	id := c.PathValue("build")
	found, known := a.builds.newest(func(r row[*build]) bool { return r.id == id })
	if !known {
		return noBuild()
	}
	if signature, err := a.gate.Sign("upload " + id); err != nil || !httpauth.EqualSecrets(signature, c.URL.Query().Get("seal")) {
		return cmp.Or(err, noBuild())
	}
	return found.value.uploads.add(c.PathValue("hash"), c.Body)
}

func (u *uploads) add(hash string, body io.Reader) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case !singleWord.MatchString(hash) || strings.Contains(hash, "/"):
		return api.Invalid("hash", "it is not a single word", "Upload to the URL that was given.")
	case u.pipe == nil:
		return api.Invalid("upload", "the build has started without files", "Send the files before the build starts.")
	case !u.received[hash]:
		if err := u.copyBelow(hash, body); err != nil {
			err = api.Invalid("upload", api.AsError(err).Cause, "Send a tar archive, gzipped or not, and before the build starts.")
			u.pipe.CloseWithError(err)
			return err
		}
	}
	u.received[hash] = true
	// Read the rest, because a client that is still sending would treat an early reply as a failure.
	_, err := io.Copy(io.Discard, body)
	return err
}

// copyBelow adds the files of a tar archive, which may be gzipped, to a folder of the build context.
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
		header.Name, header.Format = below(header.Name), tar.FormatPAX
		if header.Typeflag == tar.TypeLink {
			header.Linkname = below(header.Linkname)
		}
		if err = u.archive.WriteHeader(header); err == nil {
			_, err = io.Copy(u.archive, files)
		}
	}
	return err
}

// finish ends the uploads, and returns the digest of the build context. It returns "" for a build without files.
func (u *uploads) finish() (string, error) {
	if !u.stopOffering() {
		return "", nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.pipe.CloseWithError(u.archive.Close())
	<-u.stored
	return u.context.Digest, u.failure
}

// abandon fails the uploads of a build that will not run. After finish, it does nothing.
func (u *uploads) abandon() {
	if u.stopOffering() {
		u.pipe.CloseWithError(noBuild())
	}
}

// stopOffering keeps offerUpload from starting a build context, and reports whether it has already started one.
func (u *uploads) stopOffering() (started bool) {
	u.begin.Do(func() {})
	return u.pipe != nil
}
