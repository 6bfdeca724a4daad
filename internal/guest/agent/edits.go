package agent

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// This file is the edits tool, which finds what has changed in a workspace's folder while commands keep running.

// editScanner compares a folder with a baseline. It reads the overlay's upper layer, because fanotify events name that layer's inodes.
type editScanner struct {
	protocol.Edits
	out    *bufio.Writer
	upper  string
	buffer []byte
	// touched holds the inodes that had events since the baseline. If it is nil, every entry must be checked.
	touched      map[uint64]bool
	open, mapped map[string]bool
	// began is when the scan started. A file that changed since then may change again without a new ctime, within one clock tick.
	began int64
}

func edits(request protocol.Edits, std stdio) (err error) {
	if request.Folder, err = filepath.EvalSymlinks(request.Folder); errors.Is(err, fs.ErrNotExist) {
		return errors.New("the folder itself was removed; make it again")
	} else if err != nil {
		return err
	}
	e := editScanner{Edits: request, out: std.out, upper: initramfsLink + upperDir + request.Folder, buffer: make([]byte, 128<<10)}
	if request.Discard {
		time.Sleep(10 * time.Millisecond) // so that files which were just written are older than began
	}
	var tracking bool
	var now unix.Timespec
	e.touched, tracking = touched(request.Since)
	e.open, e.mapped = inUse(request.Folder)
	if err := unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now); err != nil {
		return err
	}
	e.began = now.Nano()
	if err := e.copyUp("."); err != nil {
		return err
	}
	root, whole := readBaseline(request.Since), slices.Equal(request.Paths, []string{"."})
	known := root != nil
	if !known {
		root = &baselineEntry{folder: true}
	}
	if !whole {
		e.touched = nil // a rename's event names the parent folder, which may be outside the paths
	}
	for _, name := range request.Paths {
		if !known {
			if err := e.remove(name); err != nil {
				return err
			}
		}
		if err := e.descend(root, ".", name); err != nil {
			return err
		}
	}
	// Do not start a baseline from only some paths, since it would hide removals in the rest.
	// A failure to write the baseline only makes the next call slow.
	if (known || whole) && writeBaseline(root, request.Mark, request.Since) == nil && tracking && whole {
		_ = os.WriteFile(trackedFile, []byte(request.Mark), 0o600)
	}
	return nil
}

// descend walks from the folder dir down to the wanted path, and scans that path. It scans nothing else on the way.
func (e *editScanner) descend(at *baselineEntry, dir, wanted string) error {
	if wanted == "." {
		_, err := e.visit(at, ".")
		return err
	}
	next, rest, deeper := strings.Cut(wanted, "/")
	name := path.Join(dir, next)
	if err := e.copyUpChildren(dir); err != nil {
		return err
	}
	if !deeper {
		child, err := e.visit(at.child(next), name)
		at.setChild(next, child)
		return err
	}
	var stat unix.Stat_t
	child := at.child(next)
	if unix.Lstat(e.upper+"/"+name, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		child.forget(rest)
		return e.remove(path.Join(name, rest))
	}
	if child == nil || !child.folder {
		// Record the folder without a ctime, so that the next call that covers it scans it again.
		child = &baselineEntry{name: next, folder: true}
		at.setChild(next, child)
		if err := e.send(describeMember(name, &stat, 0)); err != nil {
			return err
		}
	}
	return e.descend(child, name, rest)
}

// visit sends what has changed at a name since the baseline entry old. It returns the new entry, or nil if the name is gone.
func (e *editScanner) visit(old *baselineEntry, name string) (now *baselineEntry, err error) {
	if old != nil && name != "." && e.touched != nil && old.changed != 0 && !e.touched[old.inode] && !e.open[name] && !e.mapped[name] {
		return old, e.visitChildren(old, name, nil, false)
	}
	var stat unix.Stat_t
	err = unix.Lstat(e.upper+"/"+name, &stat)
	kind := stat.Mode & unix.S_IFMT
	if err != nil && !isGone(err) {
		return nil, fmt.Errorf("%s: %w", name, err)
	} else if err != nil || kind != unix.S_IFREG && kind != unix.S_IFDIR && kind != unix.S_IFLNK {
		if old == nil {
			return nil, nil
		}
		return nil, e.remove(name)
	}
	now = &baselineEntry{name: path.Base(name), folder: kind == unix.S_IFDIR, inode: stat.Ino, changed: stat.Ctim.Nano()}
	if old != nil && old.folder == now.folder {
		now.children = old.children
	} else if old != nil {
		err = e.remove(name)
	}
	differs := old == nil || old.inode != now.inode || old.changed != now.changed || e.mapped[name]
	if e.unsettled(name, &stat) {
		now.changed = 0
	} else if now.folder && !differs && e.touched != nil {
		return old, e.visitChildren(old, name, nil, false)
	}
	if differs && err == nil && !e.Discard && name != "." {
		if err = e.sendEntry(name, &stat, now); isGone(err) {
			return nil, e.remove(name)
		}
	}
	if err != nil || !now.folder {
		return now, err
	}
	if old != nil && old.inode != now.inode && e.touched != nil {
		// A different folder has replaced the old one, and events do not tell how the two differ. So check everything below it.
		defer func(touched map[uint64]bool) { e.touched = touched }(e.touched)
		e.touched = nil
	}
	names, err := e.list(name)
	if err != nil {
		return nil, err
	}
	if name == "." {
		*old, now = *now, old
	}
	return now, e.visitChildren(now, name, names, true)
}

// unsettled reports whether a file may change without getting a new ctime, so that the next call must read it again.
func (e *editScanner) unsettled(name string, stat *unix.Stat_t) bool {
	const longestWrite = time.Minute
	age := time.Duration(e.began - stat.Ctim.Nano())
	// After a workspace is unpacked, its files have their revision's mtime. If mtime is close to ctime, a process wrote the file since.
	foreign := e.Discard && time.Duration(stat.Ctim.Nano()-stat.Mtim.Nano()).Abs() < time.Second && name != "."
	// A write sets the ctime when it begins, so a recently changed file that is still open may be in the middle of a write.
	return age <= 0 || foreign || e.mapped[name] || e.open[name] && age < longestWrite
}

func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EINVAL)
}

// visitChildren visits a folder's entries in the baseline. If the folder was listed again, it also visits the names of that listing.
func (e *editScanner) visitChildren(folder *baselineEntry, dir string, names []string, listed bool) error {
	prefix, old := strings.TrimPrefix(dir+"/", "./"), folder.children
	quiet := len(e.open)+len(e.mapped) == 0 && !listed
	children := make([]*baselineEntry, 0, max(len(old), len(names)))
	for len(old) > 0 || len(names) > 0 {
		var before *baselineEntry
		var name string
		if len(old) > 0 && (len(names) == 0 || old[0].name <= names[0]) {
			before, name, old = old[0], old[0].name, old[1:]
		}
		if len(names) > 0 && (before == nil || names[0] == name) {
			name, names = names[0], names[1:]
		}
		now, err := before, error(nil)
		if !quiet || before.folder || before.changed == 0 || e.touched[before.inode] {
			now, err = e.visitIn(listed, before, prefix+name)
		}
		if err != nil {
			return err
		} else if now != nil {
			children = append(children, now)
		}
	}
	folder.children = children
	return nil
}

// visitIn is like visit. If the parent folder was listed again, it checks the entry even without an event, since another file may have taken the name.
func (e *editScanner) visitIn(listed bool, old *baselineEntry, name string) (*baselineEntry, error) {
	if listed && old != nil && e.touched != nil {
		e.touched[old.inode] = true
	}
	return e.visit(old, name)
}
