package agent

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"mitos.run/mitos/internal/guest/protocol"
)

// dirPage limits the bytes of names and link targets in one page of a listing, so that the page fits a frame even in base64.
const dirPage = protocol.MaxMeta / 2

func readDir(request protocol.ReadDir) (reply protocol.ReadDirReply, _ error) {
	dir, err := os.OpenFile(string(request.Path), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return reply, err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	if err != nil {
		return reply, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name <= string(request.After) })
	slices.Sort(names)
	size, owners := 0, readOwners()
	for _, name := range names {
		if size > dirPage {
			reply.More = true
			break
		}
		if entry, cost, err := describeFile(dir.Name()+"/"+name, owners); err == nil {
			reply.Entries, size = append(reply.Entries, entry), size+cost
		}
	}
	return reply, nil
}

func stat(request protocol.Path) (protocol.Entry, error) {
	entry, _, err := describeFile(string(request.Path), readOwners())
	return entry, err
}

// describeFile describes a file, and returns how much of dirPage the description uses.
func describeFile(path string, owners owners) (entry protocol.Entry, cost int, _ error) {
	// JSON may escape one byte of text as six bytes. dirPage already allows for two, which leaves a factor of three.
	const overhead, escaping = 160, 3
	info, err := os.Lstat(path)
	if err != nil {
		return entry, 0, err
	}
	stat := info.Sys().(*syscall.Stat_t)
	entry = protocol.Entry{Name: []byte(info.Name()), Size: info.Size(), Mode: stat.Mode, Modified: info.ModTime().UnixNano()}
	entry.Owner, entry.Group = nameOf(owners.users, stat.Uid), nameOf(owners.groups, stat.Gid)
	if info.Mode().Type() == fs.ModeSymlink {
		var target string
		target, err = os.Readlink(path)
		entry.Target = []byte(target)
	} else {
		entry.Attributes, cost = readAttributes(path)
	}
	return entry, overhead + len(entry.Name) + len(entry.Target) + escaping*(cost+len(entry.Owner)+len(entry.Group)), err
}

func remove(request protocol.Path) error {
	if _, err := os.Lstat(string(request.Path)); err != nil {
		return err
	}
	return os.RemoveAll(string(request.Path))
}

func move(request protocol.Move) error {
	from, to := string(request.From), string(request.To)
	if _, err := os.Lstat(from); err != nil {
		return err
	}
	if _, err := makeParents(to, request.User); err != nil {
		return err
	}
	return os.Rename(from, to)
}

func link(request protocol.Link) error {
	path, target := string(request.Path), string(request.Target)
	owner, err := makeParents(path, request.User)
	if err != nil {
		return err
	}
	_ = syscall.Unlink(path) // if this fails, creating the link reports the problem
	if request.Hard {
		return os.Link(target, path)
	}
	if err := os.Symlink(target, path); err != nil {
		return err
	}
	return os.Lchown(path, int(owner.Uid), int(owner.Gid))
}

func mkdir(request protocol.Mkdir) error {
	owner, err := lookupAccount(request.User)
	if err == nil {
		err = mkdirAs(string(request.Path), owner)
	}
	if err == nil && request.Mode != nil {
		err = syscall.Chmod(string(request.Path), *request.Mode)
	}
	return err
}

func makeParents(path, user string) (account, error) {
	owner, err := lookupAccount(user)
	if err != nil {
		return owner, err
	}
	return owner, mkdirAs(parentOf(path), owner)
}

// mkdirAs is like mkdir -p. The folders that it creates belong to owner.
func mkdirAs(path string, owner account) error {
	if err := checkDir(path); !errors.Is(err, fs.ErrNotExist) {
		return os.NewSyscallError(path, err)
	}
	if err := mkdirAs(parentOf(path), owner); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o755); errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return os.Chown(path, int(owner.Uid), int(owner.Gid))
}

// parentOf returns a path's parent without cleaning the path, because only the kernel knows what ".." means after a link.
func parentOf(path string) string {
	return path[:max(strings.LastIndex(strings.TrimRight(path, "/"), "/"), 1)]
}

// followLinks returns the path that opening path would reach, whether or not a file exists there.
func followLinks(path string) string {
	const maxLinks = 40
	for range maxLinks {
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !strings.HasPrefix(target, "/") {
			target = parentOf(path) + "/" + target
		}
		path = target
	}
	return path
}
