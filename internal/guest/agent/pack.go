package agent

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// packer writes files as members, for the pack and changes tools.
type packer struct {
	out *bufio.Writer
	// named holds the first name of each file that has hard links, by device and inode.
	named map[[2]uint64]string
}

func newPacker(out *bufio.Writer) packer { return packer{out, map[[2]uint64]string{}} }

func pack(request protocol.Pack, std stdio) error {
	p, mounts := newPacker(std.out), mountPoints()
	for _, pattern := range request.Patterns {
		matches, err := filepath.Glob(pattern)
		if err != nil || len(matches) == 0 && !strings.ContainsAny(pattern, "*?[") {
			return fmt.Errorf("%s: %w", pattern, fs.ErrNotExist)
		}
		for _, match := range matches {
			if err := p.addSource(match, mounts); err != nil {
				return err
			}
		}
	}
	return nil
}

func mountPoints() map[string]bool {
	table, _ := os.ReadFile("/proc/self/mounts")
	points := map[string]bool{}
	for line := range strings.Lines(string(table)) {
		points[strings.Fields(line)[1]] = true
	}
	return points
}

func (p packer) addSource(source string, mounts map[string]bool) error {
	root, err := filepath.EvalSymlinks(source)
	if err != nil {
		return err
	}
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		var stat unix.Stat_t
		if err == nil {
			err = unix.Lstat(path, &stat)
		}
		switch {
		case err != nil || path == root && entry.IsDir():
			return err
		case path == root:
			return p.add(path, filepath.Base(source), &stat, protocol.SingleFile)
		case mounts[path] && entry.IsDir():
			return fs.SkipDir
		case mounts[path]:
			return nil
		}
		return p.add(path, strings.TrimPrefix(path[len(root):], "/"), &stat, 0)
	})
}

func describeMember(name string, stat *unix.Stat_t, flags protocol.Flags) protocol.Member {
	return protocol.Member{Name: name, Attributes: protocol.Attributes{
		Modified: stat.Mtim.Nano(), Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid, Device: uint32(stat.Rdev), Flags: flags,
	}}
}

func (p packer) add(path, name string, stat *unix.Stat_t, flags protocol.Flags) (err error) {
	member := describeMember(name, stat, flags)
	switch identity := [2]uint64{stat.Dev, stat.Ino}; stat.Mode & unix.S_IFMT {
	case unix.S_IFSOCK:
		return nil
	case unix.S_IFLNK:
		if member.Target, err = os.Readlink(path); err != nil {
			return err
		}
	case unix.S_IFREG:
		if member.Target = p.named[identity]; member.Target != "" {
			member.Flags |= protocol.HardLink
			break
		} else if stat.Nlink > 1 {
			p.named[identity] = name
		}
		member.Size = stat.Size
		fallthrough
	case unix.S_IFDIR:
		addExtended(&member, path)
	}
	if err := member.Encode(p.out); err != nil || member.Size == 0 {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := io.CopyN(p.out, file, member.Size); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// addExtended adds to a member the extended attributes that an image keeps: capabilities and user attributes.
func addExtended(member *protocol.Member, path string) {
	var names [4096]byte
	size, _ := unix.Llistxattr(path, names[:])
	for name := range strings.SplitSeq(string(names[:max(size, 0)]), "\x00") {
		if name == "security.capability" || strings.HasPrefix(name, "user.") {
			member.Extend(name, attribute(path, name))
		}
	}
}

func attribute(path, name string) string {
	var value [4096]byte
	size, _ := unix.Lgetxattr(path, name, value[:])
	return string(value[:max(size, 0)])
}
