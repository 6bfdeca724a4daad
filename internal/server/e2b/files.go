package e2b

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
	// maxFormFiles bounds the reply, which describes each.
	maxFormFiles = 100_000
)

func download(v *visit) error {
	name, err := v.absolute(v.Context(), v.URL.Query().Get("path"))
	if err != nil {
		return err
	}
	v.Writer().Header().Set("Content-Disposition", mime.FormatMediaType("inline", map[string]string{"filename": path.Base(name)}))
	return v.SendFile(v.guest, name)
}

// written is what an upload tells of each file.
type written struct {
	Name     string            `json:"name"`
	Path     string            `json:"path"`
	Type     string            `json:"type"`
	Metadata map[string]string `json:"metadata,omitempty"`
}

// upload takes one file as the body, or a form of several.
func upload(v *visit) (err error) {
	httpserve.AllowPauses(v.Context())
	body := io.Reader(v.Body)
	if encoding := v.Header.Get("Content-Encoding"); encoding == "gzip" {
		if body, err = gzip.NewReader(body); err != nil {
			return badUpload(err)
		}
	} else if encoding != "" && encoding != "identity" {
		return unsupported("that content encoding", "Use gzip, or none.")
	}
	mediaType, _, _ := mime.ParseMediaType(v.Header.Get("Content-Type"))
	files := make([]written, 1)
	if mediaType == "multipart/form-data" {
		files, err = v.writeForm(server.NewForm(body, v.Header.Get("Content-Type")))
	} else {
		files[0], err = v.write("", body)
	}
	if err != nil {
		return err
	}
	return v.Reply(http.StatusOK, files)
}

func badUpload(err error) error {
	return api.Invalid("upload", err.Error(), "Send the file as the body, or as the field file of a form.")
}

func (v *visit) writeForm(form *server.Form) ([]written, error) {
	for files := []written{}; ; {
		name, content, err := form.NextFile()
		switch {
		case errors.Is(err, io.EOF) && len(files) > 0:
			return files, nil
		case err != nil:
			return nil, badUpload(err)
		case len(files) == maxFormFiles:
			return nil, api.Invalid("upload", fmt.Sprintf("it has over %d files", maxFormFiles), "Send the rest in another request. Those before are written.")
		}
		file, err := v.write(name, content)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
}

// write prefers the path of the query, which is the one that a signature is for.
func (v *visit) write(name string, content io.Reader) (file written, err error) {
	if name = cmp.Or(v.URL.Query().Get("path"), name); name == "" {
		return file, api.Invalid("path", "it is missing", "Give it in the query, or as the file's name in a form.")
	} else if name, err = v.absolute(v.Context(), name); err != nil {
		return file, err
	}
	v.NoteFile(name, "")
	file = written{Name: path.Base(name), Path: name, Type: "file", Metadata: map[string]string{}}
	options := api.FileOptions{User: v.user, Attributes: map[string]string{}}
	for header, values := range v.Header {
		if key, ours := strings.CutPrefix(strings.ToLower(header), metadataHeader); ours {
			file.Metadata[key], options.Attributes[metadataPrefix+key] = values[0], values[0]
		}
	}
	return file, v.guest.WriteFile(v.Context(), name, options, content)
}
