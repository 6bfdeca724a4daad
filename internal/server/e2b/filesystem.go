package e2b

// This file has the RPCs of envd's Filesystem service. watch.go has the handlers of the RPCs that watch a folder.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"

	"mitos.run/mitos/api"
)

const (
	filesystemService = "/filesystem.Filesystem/"

	// metadataPrefix begins the names of the extended attributes that hold a file's E2B metadata.
	metadataPrefix = "e2b."
	// maxListing limits the total weight of a listing's entries. It has room for about 100,000 plain files.
	maxListing    = 32 << 20
	entryOverhead = 256
	maxLinks      = 8
)

func (a *API) serveFilesystem(mux *http.ServeMux) {
	unary(a, mux, filesystemService+"Stat", atPath(stat))
	unary(a, mux, filesystemService+"MakeDir", atPath(makeDir))
	unary(a, mux, filesystemService+"ListDir", atPath(listDir))
	unary(a, mux, filesystemService+"Remove", atPath(a.remove))
	unary(a, mux, filesystemService+"Move", move)
	streaming(a, mux, filesystemService+"WatchDir", any(map[string]none{"keepalive": {}}), watchDir)
	unary(a, mux, filesystemService+"CreateWatcher", atPath(a.createWatcher))
	unary(a, mux, filesystemService+"GetWatcherEvents", a.watcherEvents)
	unary(a, mux, filesystemService+"RemoveWatcher", a.removeWatcher)
}

// pathRequest has the fields of all RPCs that are about one path.
type pathRequest struct {
	Path         string `json:"path"`
	Depth        int    `json:"depth"`
	Recursive    bool   `json:"recursive"`
	IncludeEntry bool   `json:"includeEntry"`
}

// atPath wraps a handler, and makes the request's path absolute for it.
func atPath(handle func(context.Context, *sandboxCall, pathRequest) (any, error)) func(context.Context, *sandboxCall, pathRequest) (any, error) {
	return func(ctx context.Context, call *sandboxCall, request pathRequest) (_ any, err error) {
		if request.Path, err = call.absolute(ctx, request.Path); err != nil {
			return nil, err
		}
		call.NoteFile(request.Path, "")
		return handle(ctx, call, request)
	}
}

// entry describes a file. For a symlink, the type and the mode are those of its target, if the target exists.
type entry struct {
	Name          string            `json:"name"`
	Path          string            `json:"path"`
	Type          string            `json:"type"`
	Size          int64             `json:"size"`
	Mode          uint32            `json:"mode"`
	Permissions   string            `json:"permissions"`
	Owner         string            `json:"owner"`
	Group         string            `json:"group"`
	ModifiedTime  time.Time         `json:"modifiedTime"`
	IsSymlink     bool              `json:"isSymlink,omitempty"`
	SymlinkTarget string            `json:"symlinkTarget,omitempty"`
	Metadata      map[string]string `json:"metadata,omitempty"`

	// weight estimates the entry's cost: the bytes of memory that it takes, and the calls to the guest that were needed.
	weight int
}

const typeFolder = "FILE_TYPE_DIRECTORY"

func (call *sandboxCall) describe(ctx context.Context, at string, file api.DirEntry) *entry {
	kind := map[string]fs.FileMode{"dir": fs.ModeDir, "symlink": fs.ModeSymlink}[file.Type]
	described := &entry{
		Name: path.Base(at), Path: at, Size: file.Size, Permissions: (kind | fs.FileMode(file.Mode).Perm()).String(),
		Owner: file.Owner, Group: file.Group, ModifiedTime: file.ModifiedAt, IsSymlink: kind == fs.ModeSymlink, Metadata: map[string]string{},
	}
	described.weight = entryOverhead + len(at) + file.Weight()
	for links := 0; file.Target != "" && links < maxLinks; links++ {
		if path.IsAbs(file.Target) {
			at = path.Clean(file.Target)
		} else {
			at = path.Join(path.Dir(at), file.Target)
		}
		described.SymlinkTarget = at
		target, err := call.guest.Stat(ctx, at)
		described.weight += entryOverhead + len(at) + target.Weight()
		if err != nil {
			break
		}
		file = target
	}
	described.Mode = uint32(fs.FileMode(file.Mode).Perm())
	described.Type = map[string]string{"file": "FILE_TYPE_FILE", "dir": typeFolder, "symlink": "FILE_TYPE_SYMLINK", "other": "FILE_TYPE_UNSPECIFIED"}[file.Type]
	for name, value := range file.Attributes {
		if key, ours := strings.CutPrefix(name, metadataPrefix); ours {
			described.Metadata[key] = value
		}
	}
	return described
}

func (call *sandboxCall) stat(ctx context.Context, at string) (*entry, error) {
	file, err := call.guest.Stat(ctx, at)
	if err != nil {
		return nil, err
	}
	return call.describe(ctx, at, file), nil
}

func stat(ctx context.Context, call *sandboxCall, request pathRequest) (any, error) {
	found, err := call.stat(ctx, request.Path)
	return map[string]*entry{"entry": found}, err
}

func makeDir(ctx context.Context, call *sandboxCall, request pathRequest) (any, error) {
	if found, err := call.stat(ctx, request.Path); err == nil && found.Type == typeFolder {
		return nil, connect.NewError(connect.CodeAlreadyExists, errors.New("the folder already exists"))
	} else if err := call.guest.Mkdir(ctx, request.Path, call.user); err != nil {
		return nil, err
	}
	return stat(ctx, call, request)
}

func listDir(ctx context.Context, call *sandboxCall, request pathRequest) (any, error) {
	entries, room := []*entry{}, maxListing
	var walk func(folder string, depth int) error
	walk = func(folder string, depth int) error {
		files, err := call.guest.ReadDir(ctx, folder)
		first := len(entries)
		for _, file := range files {
			described := call.describe(ctx, path.Join(folder, file.Name), file)
			entries, room = append(entries, described), room-described.weight
			if room < 0 {
				return api.Invalid("folder", fmt.Sprintf("its listing at that depth is over %d MiB", maxListing>>20), "Give a smaller depth, or list a subfolder.")
			}
		}
		for _, described := range entries[first:] {
			if described.Type != typeFolder || described.IsSymlink || depth <= 1 {
				continue
			}
			// A subfolder may be removed during the listing.
			if err := walk(described.Path, depth-1); err != nil && !api.HasCode(err, api.CodeNotFound) {
				return err
			}
		}
		return err
	}
	err := walk(request.Path, request.Depth)
	// In this order, each folder is followed by its own entries.
	slices.SortFunc(entries, func(a, b *entry) int { return slices.Compare(strings.Split(a.Path, "/"), strings.Split(b.Path, "/")) })
	return map[string][]*entry{"entries": entries}, err
}

// remove deletes a file or a folder. It also succeeds if the path does not exist.
func (a *API) remove(ctx context.Context, call *sandboxCall, request pathRequest) (any, error) {
	if err := a.classify(call, call.guest.Remove(ctx, request.Path)); !api.HasCode(err, api.CodeNotFound) {
		return none{}, err
	}
	return none{}, nil
}

type moveRequest struct {
	Source      string `json:"source"`
	Destination string `json:"destination"`
}

func move(ctx context.Context, call *sandboxCall, request moveRequest) (any, error) {
	from, err := call.absolute(ctx, request.Source)
	if err != nil {
		return nil, err
	}
	to, err := call.absolute(ctx, request.Destination)
	if err != nil {
		return nil, err
	}
	call.NoteFile(from, to)
	if err := call.guest.Move(ctx, from, to); err != nil {
		return nil, err
	}
	return stat(ctx, call, pathRequest{Path: to})
}
