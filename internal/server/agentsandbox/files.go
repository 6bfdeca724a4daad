package agentsandbox

import (
	"fmt"
	"net/http"
	"path"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpserve"
)

// inWorkdir resolves a path as the real runtime does: even an absolute path is inside the working directory.
// This is not a security boundary, since the same caller may run any command.
func inWorkdir(handle handler) handler {
	return func(c server.Call, guest service.Guest, name string) error {
		name = path.Clean(strings.TrimLeft(name, "/"))
		c.NoteFile(name, "")
		if !filepath.IsLocal(name) {
			return api.NewError(api.CodeForbidden, "the path was refused", "it leads out of the working directory", "Have a command copy the file.")
		}
		return handle(c, guest, name)
	}
}

func upload(c server.Call, guest service.Guest, _ string) error {
	httpserve.AllowPauses(c.Context())
	form := server.NewForm(c.Body, c.Header.Get("Content-Type"))
	name, content, err := form.NextFile()
	for err == nil && name == "" {
		name, content, err = form.NextFile()
	}
	if err != nil {
		return api.Invalid("upload", fmt.Sprintf("it holds no file: %.200s", err), `Send a multipart form whose field "file" has the path as its file name.`)
	}
	return inWorkdir(func(c server.Call, guest service.Guest, name string) error {
		if err := guest.WriteFile(c.Context(), name, api.FileOptions{}, content); err != nil {
			return err
		}
		return c.Reply(http.StatusOK, map[string]string{"message": "stored " + name})
	})(c, guest, name)
}

type entry struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
	// Type is "file" or "directory". Clients refuse any other value.
	Type    string  `json:"type"`
	ModTime float64 `json:"mod_time"`
}

func list(c server.Call, guest service.Guest, name string) error {
	found, err := guest.ReadDir(c.Context(), name)
	if err != nil {
		return err
	}
	entries := make([]entry, len(found))
	for i, one := range found {
		entries[i] = entry{one.Name, one.Size, "file", float64(one.ModifiedAt.UnixMicro()) / 1e6}
		if one.Type == "dir" || one.Type == "symlink" && isFolder(c, guest, path.Join(name, one.Name)) {
			entries[i].Type = "directory"
		}
	}
	return c.Reply(http.StatusOK, entries)
}

// isFolder reports whether a path leads to a folder. Unlike Stat, it follows a symlink.
func isFolder(c server.Call, guest service.Guest, name string) bool {
	_, err := guest.ReadDir(c.Context(), name)
	return err == nil
}

func exists(c server.Call, guest service.Guest, name string) error {
	_, err := guest.Stat(c.Context(), name)
	// A path that leads through a regular file gives invalid_input, and does not exist either.
	if err != nil && !api.HasCode(err, api.CodeNotFound) && !api.HasCode(err, api.CodeInvalidInput) {
		return err
	}
	return c.Reply(http.StatusOK, map[string]any{"path": name, "exists": err == nil})
}
