package agent

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

func (e *editScanner) remove(name string) error {
	return e.send(protocol.Member{Name: name, Attributes: protocol.Attributes{Flags: protocol.Removed}})
}

func (e *editScanner) send(m protocol.Member) error {
	if e.Discard {
		return nil
	}
	return m.Encode(e.out)
}

// sendEntry sends one file, folder or link. If a file changes while it is read, sendEntry sends it again.
// After a few attempts the last copy stands, and the next call sends the file once more.
func (e *editScanner) sendEntry(name string, stat *unix.Stat_t, now *baselineEntry) (err error) {
	member := describeMember(name, stat, 0)
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFDIR:
		return e.send(member)
	case unix.S_IFLNK:
		if member.Target, err = os.Readlink(e.upper + "/" + name); err != nil {
			return err
		}
		return e.send(member)
	}
	fd, err := unix.Open(e.upper+"/"+name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	const attempts = 3
	for range attempts {
		before := *stat
		member = describeMember(name, stat, 0)
		member.Size = stat.Size
		if err := e.send(member); err != nil {
			return err
		}
		// These errors are not wrapped, so that the caller cannot take them to mean that the file is gone.
		if err := e.sendContent(fd, member.Size); err != nil {
			return fmt.Errorf("read %s: %s", name, err.Error())
		}
		if err := unix.Fstat(fd, stat); err != nil {
			return fmt.Errorf("read %s: %s", name, err.Error())
		}
		if stat.Ino == before.Ino && stat.Ctim == before.Ctim && stat.Size == before.Size {
			return nil
		}
		now.changed = 0
	}
	return nil
}

// sendContent sends exactly size bytes of a file. If the file has shrunk, it pads with zeros.
func (e *editScanner) sendContent(fd int, size int64) error {
	for offset := int64(0); offset < size; {
		piece := e.buffer[:min(int64(len(e.buffer)), size-offset)]
		n, err := unix.Pread(fd, piece, offset)
		if err != nil {
			return err
		} else if n == 0 {
			n = len(piece)
			clear(piece)
		}
		if _, err := e.out.Write(piece[:n]); err != nil {
			return err
		}
		offset += int64(n)
	}
	return nil
}
