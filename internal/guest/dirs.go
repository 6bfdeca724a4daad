package guest

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// These bound the memory that one listing can take on the host.
const (
	maxDirEntries = 100_000
	maxDirBytes   = 32 << 20
	maxName       = 255
	maxPath       = 4096
	maxEntry      = 64 << 10
)

// Remove deletes a file, or a folder with all that it holds.
func (c *Client) Remove(ctx context.Context, path string) error {
	_, err := c.do(ctx, call{op: protocol.OpRemove, request: protocol.Path{Path: []byte(path)}})
	return explain(err, "remove the file")
}

// Move renames a file or folder. Any parent folders that it creates belong to user.
func (c *Client) Move(ctx context.Context, from, to, user string) error {
	_, err := c.do(ctx, call{op: protocol.OpMove, request: protocol.Move{From: []byte(from), To: []byte(to), User: user}})
	return explain(err, "move the file")
}

// Stat describes a file. A link is not followed.
func (c *Client) Stat(ctx context.Context, path string) (api.DirEntry, error) {
	var entry protocol.Entry
	_, err := c.do(ctx, call{op: protocol.OpStat, request: protocol.Path{Path: []byte(path)}, reply: &entry})
	described := describeEntry(entry)
	if err == nil && described.Weight() > maxEntry {
		return api.DirEntry{}, malformed(errors.New("a file's description is too large"))
	}
	return described, explain(err, "look at the file")
}

// Mkdir makes a folder and its missing parents, owned by user.
func (c *Client) Mkdir(ctx context.Context, path, user string) error {
	_, err := c.do(ctx, call{op: protocol.OpMkdir, request: protocol.Mkdir{Path: []byte(path), User: user}})
	return explain(err, "make the folder")
}

// Home returns a user's home folder.
func (c *Client) Home(ctx context.Context, user string) (string, error) {
	var reply protocol.Path
	_, err := c.do(ctx, call{op: protocol.OpHome, request: protocol.User{User: user}, reply: &reply})
	return path.Join("/", string(reply.Path)), explain(err, "find the user")
}

// ReadDir lists a folder.
func (c *Client) ReadDir(ctx context.Context, path string) ([]api.DirEntry, error) {
	entries, size := []api.DirEntry{}, 0
	for request := (protocol.ReadDir{Path: []byte(path)}); ; {
		var page protocol.ReadDirReply
		if _, err := c.do(ctx, call{op: protocol.OpReadDir, request: request, reply: &page}); err != nil {
			return nil, explain(err, "list the folder")
		}
		for _, entry := range page.Entries {
			if name := string(entry.Name); name == "" || name == "." || name == ".." || len(name) > maxName || strings.ContainsAny(name, "/\x00") {
				return nil, malformed(errors.New("a file has an invalid name"))
			} else if name <= string(request.After) {
				// Strict order rules out duplicate names, with which an archive could hold a link and then a folder at the same path.
				return nil, malformed(errors.New("a folder's names are out of order"))
			}
			described := describeEntry(entry)
			request.After, size, entries = entry.Name, size+described.Weight(), append(entries, described)
		}
		if len(entries) > maxDirEntries || size > maxDirBytes {
			return nil, api.Invalid("folder", fmt.Sprintf("it has more than %d entries, or %d MiB of names", maxDirEntries, maxDirBytes>>20),
				"List it with a command such as `find`.")
		}
		if !page.More || len(page.Entries) == 0 {
			return entries, nil
		}
	}
}

func describeEntry(entry protocol.Entry) api.DirEntry {
	return api.DirEntry{
		Name: string(entry.Name), Type: entryType(entry.Mode), Size: entry.Size, Mode: entry.Mode & 0o7777,
		ModifiedAt: time.Unix(0, entry.Modified).UTC(), Target: string(entry.Target), Owner: entry.Owner, Group: entry.Group, Attributes: entry.Attributes,
	}
}

func entryType(mode uint32) string {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG:
		return "file"
	case syscall.S_IFDIR:
		return "dir"
	case syscall.S_IFLNK:
		return "symlink"
	default:
		return "other"
	}
}
