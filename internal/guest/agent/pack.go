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
	// named holds the first name of each file that has hard links, by device and inode. If it is nil, every name is sent as a file.
	named map[[2]uint64]string
}

func newPacker(out *bufio.Writer) packer { return packer{out, map[[2]uint64]string{}} }

func pack(request protocol.Pack, std stdio) error {
	p, mounts := newPacker(std.out), mountPoints()
	if request.NoHardLinks {
		p.named = nil
	}
	for _, pattern := range request.Patterns {
		matches, err := filepath.Glob(pattern)
		if request.As != "" {
			matches, err = []string{pattern}, nil
		}
		if err != nil || len(matches) == 0 && !strings.ContainsAny(pattern, "*?[") {
			return fmt.Errorf("%s: %w", pattern, fs.ErrNotExist)
		}
		for _, match := range matches {
			if err := p.addSource(match, request, mounts); err != nil {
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

func (p packer) addSource(source string, request protocol.Pack, mounts map[string]bool) error {
	root, err := filepath.EvalSymlinks(source)
	if err != nil {
		return err
	}
	var stat unix.Stat_t
	if request.As == "" && unix.Lstat(root, &stat) == nil && stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return p.add(root, filepath.Base(source), &stat, protocol.SingleFile)
	}
	return p.addTree(root, request.As, func(path, name string) bool { return mounts[path] || !mayLeadTo(name, request.Within) })
}

// addTree sends what lies below root, except for what skip reports. If as is not empty, it also sends root itself, under that name.
func (p packer) addTree(root, as string, skip func(path, name string) bool) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		name := filepath.Join(as, strings.TrimPrefix(path[len(root):], "/"))
		skipped := path != root && skip != nil && skip(path, name)
		switch {
		case skipped && entry.IsDir():
			return fs.SkipDir
		case err != nil || skipped || name == "":
			return err
		}
		var stat unix.Stat_t
		if err := unix.Lstat(path, &stat); err != nil {
			return err
		}
		return p.add(path, name, &stat, 0)
	})
}

// mayLeadTo reports whether a path matches a pattern, lies inside a match, or could hold one. Every path leads to the patterns "" and ".".
func mayLeadTo(name, pattern string) bool {
	if pattern == "" || pattern == "." {
		return true
	}
	wanted, parts := strings.Split(pattern, "/"), strings.Split(name, "/")
	for i := range min(len(wanted), len(parts)) {
		if matched, _ := filepath.Match(wanted[i], parts[i]); !matched {
			return false
		}
	}
	return true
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
		} else if stat.Nlink > 1 && p.named != nil {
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
