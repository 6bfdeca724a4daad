package e2b

// This file has the plain HTTP routes that download and upload a guest's files. filesystem.go has the RPCs for everything else.

import (
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"path"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/util/httpserve"
)

const (
	filesRoute     = "/files"
	metadataHeader = "x-metadata-"
	// maxFormFiles limits the files of one upload, because the reply describes each file.
	maxFormFiles = 100_000
)

func download(call *sandboxCall) error {
	name, err := call.absolute(call.Context(), call.URL.Query().Get("path"))
	if err != nil {
		return err
	}
	call.Writer().Header().Set("Content-Disposition", mime.FormatMediaType("inline", map[string]string{"filename": path.Base(name)}))
	return call.SendFile(call.guest, name)
}

// written describes one file in the reply to an upload.
type written struct {
	Name     string            `json:"name"`
	Path     string            `json:"path"`
	Type     string            `json:"type"`
	Metadata map[string]string `json:"metadata,omitempty"`
}

// upload writes either one file, which is the whole body, or the files of a multipart form.
func upload(call *sandboxCall) (err error) {
	httpserve.AllowPauses(call.Context())
	body := io.Reader(call.Body)
	if encoding := call.Header.Get("Content-Encoding"); encoding == "gzip" {
		if body, err = gzip.NewReader(body); err != nil {
			return badUpload(err)
		}
	} else if encoding != "" && encoding != "identity" {
		return unsupported("that content encoding", "Use gzip, or none.")
	}
	mediaType, _, _ := mime.ParseMediaType(call.Header.Get("Content-Type"))
	files := make([]written, 1)
	if mediaType == "multipart/form-data" {
		files, err = call.writeForm(server.NewForm(body, call.Header.Get("Content-Type")))
	} else {
		files[0], err = call.write("", body)
	}
	if err != nil {
		return err
	}
	return call.Reply(http.StatusOK, files)
}

func badUpload(err error) error {
	return api.Invalid("upload", err.Error(), "Send the file as the body, or as the field file of a form.")
}

func (call *sandboxCall) writeForm(form *server.Form) ([]written, error) {
	for files := []written{}; ; {
		name, content, err := form.NextFile()
		switch {
		case errors.Is(err, io.EOF) && len(files) > 0:
			return files, nil
		case err != nil:
			return nil, badUpload(err)
		case len(files) == maxFormFiles:
			return nil, api.Invalid("upload", fmt.Sprintf("it has over %d files", maxFormFiles), "Send the rest in another request. The files before the limit have been written.")
		}
		file, err := call.write(name, content)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
}

// write stores one file. A path in the query overrides name, because a signed URL is valid only for the path in its query.
func (call *sandboxCall) write(name string, content io.Reader) (file written, err error) {
	name = cmp.Or(call.URL.Query().Get("path"), name)
	if name == "" {
		return file, api.Invalid("path", "it is missing", "Give it in the query, or as the file's name in a form.")
	} else if name, err = call.absolute(call.Context(), name); err != nil {
		return file, err
	}
	call.NoteFile(name, "")
	file = written{Name: path.Base(name), Path: name, Type: "file", Metadata: map[string]string{}}
	options := api.FileOptions{User: call.user, Attributes: map[string]string{}}
	for header, values := range call.Header {
		if key, ours := strings.CutPrefix(strings.ToLower(header), metadataHeader); ours {
			file.Metadata[key], options.Attributes[metadataPrefix+key] = values[0], values[0]
		}
	}
	return file, call.guest.WriteFile(call.Context(), name, options, content)
}
