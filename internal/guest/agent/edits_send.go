package agent

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

func (e *editor) remove(name string) error {
	return e.send(protocol.Member{Name: name, Attributes: protocol.Attributes{Flags: protocol.Removed}})
}

func (e *editor) send(m protocol.Member) error {
	if e.Discard {
		return nil
	}
	return m.Encode(e.out)
}

// sendEntry reads a file again if it changed meanwhile. One that never holds still goes as it was read, and again the next time.
func (e *editor) sendEntry(name string, stat *unix.Stat_t, now *sighted) (err error) {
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
		if member.Size = stat.Size; e.send(member) != nil {
			return e.out.Flush()
		}
		if err := errors.Join(e.sendContent(fd, member.Size), unix.Fstat(fd, stat)); err != nil {
			return fmt.Errorf("read %s: %s", name, err.Error())
		} else if stat.Ino == before.Ino && stat.Ctim == before.Ctim && stat.Size == before.Size {
			return nil
		}
		now.changed = 0
	}
	return nil
}

// sendContent pads a file that has shrunk.
func (e *editor) sendContent(fd int, size int64) error {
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
