package guest

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// This file converts between tar archives and the agent's own stream of files, protocol.Member.

const (
	// SingleFileRecord is the PAX record that marks a file as copied by itself, so that it may take the name of its destination.
	SingleFileRecord = "MITOS.lone"

	extendedRecord = "SCHILY.xattr."
)

func fileTypes() map[byte]uint32 {
	return map[byte]uint32{
		tar.TypeReg: unix.S_IFREG, tar.TypeDir: unix.S_IFDIR, tar.TypeSymlink: unix.S_IFLNK,
		tar.TypeChar: unix.S_IFCHR, tar.TypeBlock: unix.S_IFBLK, tar.TypeFifo: unix.S_IFIFO,
	}
}

func tarTypes() map[uint32]byte {
	types := map[uint32]byte{}
	for flag, mode := range fileTypes() {
		types[mode] = flag
	}
	return types
}

func tarToMembers(r io.Reader, w io.Writer) error {
	types, buffer := fileTypes(), make([]byte, 64<<10)
	types[tar.TypeGNUSparse], types[tar.TypeLink] = unix.S_IFREG, unix.S_IFREG
	for archive := tar.NewReader(r); ; {
		h, err := archive.Next()
		if err == io.EOF { // a wrapped io.EOF is a failure, not the end
			return nil
		} else if err != nil {
			return err
		}
		// As in Docker, a name cannot climb out of its destination.
		m := protocol.Member{Name: path.Clean("/" + h.Name)[1:], Target: h.Linkname, Attributes: protocol.Attributes{
			Modified: h.ModTime.UnixNano(), Mode: types[h.Typeflag] | uint32(h.Mode&0o7777), UID: uint32(h.Uid), GID: uint32(h.Gid),
			Device: uint32(unix.Mkdev(uint32(h.Devmajor), uint32(h.Devminor))),
		}}
		switch {
		case m.Name == "" || types[h.Typeflag] == 0:
			continue
		case h.Typeflag == tar.TypeLink:
			m.Flags, m.Target = protocol.HardLink, path.Clean("/"+h.Linkname)
		case types[h.Typeflag] == unix.S_IFREG:
			m.Size = h.Size
		}
		for key, value := range h.PAXRecords {
			if name, extended := strings.CutPrefix(key, extendedRecord); extended && (name == "security.capability" || strings.HasPrefix(name, "user.")) {
				m.Extend(name, value)
			} else if key == SingleFileRecord {
				m.Flags |= protocol.SingleFile
			}
		}
		if err := m.Encode(w); err != nil {
			return err
		}
		if _, err := io.CopyBuffer(w, io.LimitReader(archive, m.Size), buffer); err != nil {
			return err
		}
	}
}

func membersToTar(r io.Reader, w io.Writer) error {
	archive, buffer, types := tar.NewWriter(w), make([]byte, 64<<10), tarTypes()
	for {
		m, err := protocol.DecodeMember(r)
		if err == io.EOF { //nolint:errorlint // a wrapped io.EOF is a failure, not the end
			return archive.Close()
		} else if err != nil {
			return err
		}
		for _, header := range headersOf(m, types[m.Mode&unix.S_IFMT]) {
			if err := archive.WriteHeader(header); err != nil {
				return fmt.Errorf("%.200q: %w", m.Name, err)
			}
		}
		if copied, err := io.CopyBuffer(archive, io.LimitReader(r, m.Size), buffer); err != nil || copied < m.Size {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
	}
}

// headersOf returns the tar headers for a member. Removed and opaque members become whiteouts, as in an OCI layer.
func headersOf(m protocol.Member, kind byte) []*tar.Header {
	if dir, name := path.Split(m.Name); m.Flags&protocol.Removed != 0 {
		return []*tar.Header{{Typeflag: tar.TypeReg, Name: dir + ".wh." + name}}
	}
	h := &tar.Header{
		Typeflag: kind, Name: m.Name, Linkname: m.Target, Size: m.Size, Mode: int64(m.Mode & 0o7777), Uid: int(m.UID), Gid: int(m.GID),
		ModTime: time.Unix(0, m.Modified), Devmajor: int64(unix.Major(uint64(m.Device))), Devminor: int64(unix.Minor(uint64(m.Device))),
		Format: tar.FormatPAX, PAXRecords: map[string]string{},
	}
	for name, value := range m.EachExtended {
		h.PAXRecords[extendedRecord+name] = value
	}
	if m.Flags&protocol.SingleFile != 0 {
		h.PAXRecords[SingleFileRecord] = "1"
	}
	if m.Flags&protocol.HardLink != 0 {
		h.Typeflag = tar.TypeLink
	}
	if m.Flags&protocol.Opaque != 0 {
		return []*tar.Header{h, {Typeflag: tar.TypeReg, Name: m.Name + "/.wh..wh..opq"}}
	}
	return []*tar.Header{h}
}
