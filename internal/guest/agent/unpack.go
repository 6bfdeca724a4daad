package agent

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// unpacker is the state of the unpack tool, which writes a stream of members into the guest's filesystem.
type unpacker struct {
	protocol.Unpack
	in    *bufio.Reader
	owner account
	// folders lists the folders whose times are set last, because adding entries to a folder changes its times.
	folders []protocol.Member
	// ready is the last folder that is known to exist.
	ready string
}

func unpack(request protocol.Unpack, std stdio) (err error) {
	u := unpacker{Unpack: request, in: std.in}
	if u.owner, err = lookupAccount(request.Owner); err != nil {
		return err
	} else if _, numeric := parseID(request.Owner); numeric {
		u.owner.Gid = u.owner.Uid // as in Docker
	}
	unix.Umask(0)
	if request.Replace && checkDir(u.Path) == nil {
		if err := clearFolder(u.Path); err != nil {
			return err
		}
	}
	member, err := protocol.DecodeMember(u.in)
	if err == nil && member.Flags&protocol.SingleFile != 0 && !strings.HasSuffix(u.Path, "/") && checkDir(u.Path) != nil {
		return u.writeSingleFile(member)
	}
	if failure := u.makeFolder(u.Path); failure != nil {
		return failure
	}
	for ; err == nil; member, err = protocol.DecodeMember(u.in) {
		member.Name = filepath.Join(u.Path, member.Name)
		if member.Flags&protocol.HardLink != 0 {
			member.Target = filepath.Join(u.Path, member.Target)
		}
		if err := u.write(member); err != nil {
			return err
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	for _, folder := range slices.Backward(u.folders) {
		if err := setTime(folder); err != nil {
			return err
		}
	}
	return nil
}

func (u *unpacker) writeSingleFile(member protocol.Member) error {
	member.Name = u.Path
	if err := u.write(member); err != nil {
		return err
	} else if _, err := u.in.Peek(1); err == nil {
		return fmt.Errorf("cannot copy several files to the single file %s; end it with a slash to name a folder", u.Path)
	}
	return nil
}

func (u *unpacker) makeFolder(path string) error {
	if path == u.ready {
		return nil
	}
	u.ready = path
	return mkdirAs(path, u.owner)
}

func (u *unpacker) write(m protocol.Member) error {
	// Skip the identity files of /etc, because every guest has its own.
	if dir, name := filepath.Split(m.Name); dir == "/etc/" && slices.Contains(identityFiles(), name) {
		_, err := u.in.Discard(int(m.Size))
		return err
	}
	if u.Owner != "" {
		m.UID, m.GID = u.owner.Uid, u.owner.Gid
	}
	if u.Mode != nil {
		m.Mode = m.Mode&unix.S_IFMT | *u.Mode
	}
	if err := u.makeFolder(filepath.Dir(m.Name)); err != nil {
		return err
	}
	err := u.create(m)
	if errors.Is(err, unix.EEXIST) {
		if err = unix.Unlink(m.Name); err == nil {
			err = u.create(m)
		}
	}
	if err != nil {
		return &os.PathError{Op: "write", Path: m.Name, Err: err}
	}
	return nil
}

func (u *unpacker) create(m protocol.Member) (err error) {
	switch kind := m.Mode & unix.S_IFMT; {
	case m.Flags&protocol.HardLink != 0:
		return unix.Link(m.Target, m.Name)
	case kind == unix.S_IFREG:
		err = u.createFile(m)
	case kind == unix.S_IFLNK:
		err = unix.Symlink(m.Target, m.Name)
	case kind != unix.S_IFDIR:
		err = unix.Mknod(m.Name, m.Mode, int(m.Device))
	default:
		if err = unix.Mkdir(m.Name, m.Mode); errors.Is(err, unix.EEXIST) && checkDir(m.Name) == nil {
			if _, err := os.Readlink(m.Name); err == nil {
				return nil // leave a link to a folder as it is
			}
			if err := unix.Chown(m.Name, int(m.UID), int(m.GID)); err != nil {
				return err
			}
			err = unix.Chmod(m.Name, m.Mode&0o7777)
		}
		u.folders, u.ready = append(u.folders, m), m.Name
	}
	if err != nil {
		return err
	}
	if err := setOwnerAndMode(m); err != nil {
		return err
	}
	return setTime(m)
}

func (u *unpacker) createFile(m protocol.Member) error {
	fd, err := unix.Open(m.Name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, m.Mode&0o777)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	for left := m.Size; left > 0; {
		if _, err := u.in.Peek(1); err != nil {
			return io.ErrUnexpectedEOF
		}
		data, _ := u.in.Peek(int(min(left, int64(u.in.Buffered()))))
		written, err := unix.Write(fd, data)
		if err != nil {
			return err
		}
		_, _ = u.in.Discard(written)
		left -= int64(written)
	}
	return nil
}

// setOwnerAndMode sets a new file's owner, special mode bits and extended attributes. It skips calls that would change nothing.
// The owner is set first, because a change of owner clears the special bits and capabilities.
func setOwnerAndMode(m protocol.Member) error {
	if m.UID != 0 || m.GID != 0 {
		if err := unix.Lchown(m.Name, int(m.UID), int(m.GID)); err != nil {
			return err
		}
	}
	if m.Mode&0o7000 != 0 && m.Mode&unix.S_IFMT != unix.S_IFLNK {
		if err := unix.Chmod(m.Name, m.Mode&0o7777); err != nil {
			return err
		}
	}
	for name, value := range m.EachExtended {
		if err := unix.Lsetxattr(m.Name, name, []byte(value), 0); err != nil {
			return err
		}
	}
	return nil
}

func setTime(m protocol.Member) error {
	at := unix.NsecToTimespec(m.Modified)
	return unix.UtimesNanoAt(unix.AT_FDCWD, m.Name, []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW)
}
