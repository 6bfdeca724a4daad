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

// editor finds what differs from a baseline. It reads the overlay's upper layer, whose inodes are those that events name.
type editor struct {
	protocol.Edits
	out    *bufio.Writer
	upper  string
	buffer []byte
	// touched is nil if every entry must be looked at.
	touched      map[uint64]bool
	open, mapped map[string]bool
	// A file that changed since began may change again within the same tick of the clock.
	began int64
}

func edits(request protocol.Edits, standard streams) (err error) {
	if request.Folder, err = filepath.EvalSymlinks(request.Folder); errors.Is(err, fs.ErrNotExist) {
		return errors.New("the folder itself was removed; make it again")
	} else if err != nil {
		return err
	}
	e := editor{Edits: request, out: standard.out, upper: outside + upperDir + request.Folder, buffer: make([]byte, 128<<10)}
	if request.Discard {
		time.Sleep(10 * time.Millisecond) // so that what was just written counts as settled
	}
	var tracking bool
	var now unix.Timespec
	e.touched, tracking = touched(request.Since)
	e.open, e.mapped = inUse(request.Folder)
	err = errors.Join(unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now), e.copyUp("."))
	if e.began = now.Nano(); err != nil {
		return err
	}
	root, whole := readBaseline(request.Since), slices.Equal(request.Paths, []string{"."})
	known := root != nil
	if !known {
		root = &sighted{folder: true}
	}
	if !whole {
		e.touched = nil // a rename's event names the folder above, which is then not looked at
	}
	for _, name := range request.Paths {
		if !known {
			err = errors.Join(err, e.remove(name))
		}
		if err = errors.Join(err, e.descend(root, ".", name)); err != nil {
			return err
		}
	}
	// A baseline of a part would hide what was removed from the rest. One that cannot be written only makes the next time slow.
	if (known || whole) && writeBaseline(root, request.Mark, request.Since) == nil && tracking && whole {
		_ = os.WriteFile(trackedFile, []byte(request.Mark), 0o600)
	}
	return nil
}

// descend goes from the folder at dir to the wanted path below it, and looks at nothing else.
func (e *editor) descend(at *sighted, dir, wanted string) error {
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
		// With no time, it is looked at again by the next call that wants it.
		child = &sighted{name: next, folder: true}
		if at.setChild(next, child); e.send(describeMember(name, &stat, 0)) != nil {
			return e.out.Flush()
		}
	}
	return e.descend(child, name, rest)
}

// visit sends what has changed at a name, and returns what is there now.
func (e *editor) visit(old *sighted, name string) (now *sighted, err error) {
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
	now = &sighted{name: path.Base(name), folder: kind == unix.S_IFDIR, inode: stat.Ino, changed: stat.Ctim.Nano()}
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
		// Another folder has taken the name, and events say nothing of how it differs from the last.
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

// unsettled reports whether a file's change time cannot vouch for its content, so that the next call must read it again.
func (e *editor) unsettled(name string, stat *unix.Stat_t) bool {
	const longestWrite = time.Minute
	age := time.Duration(e.began - stat.Ctim.Nano())
	// What was unpacked has the time of its revision. What a process wrote meanwhile has that of its change.
	foreign := e.Discard && time.Duration(stat.Ctim.Nano()-stat.Mtim.Nano()).Abs() < time.Second && name != "."
	// A write sets the time when it begins.
	return age <= 0 || foreign || e.mapped[name] || e.open[name] && age < longestWrite
}

func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EINVAL)
}

// visitChildren takes the names from the baseline unless the folder was listed.
func (e *editor) visitChildren(folder *sighted, dir string, names []string, listed bool) error {
	prefix, old := strings.TrimPrefix(dir+"/", "./"), folder.children
	quiet := len(e.open)+len(e.mapped) == 0 && !listed
	children := make([]*sighted, 0, max(len(old), len(names)))
	for len(old) > 0 || len(names) > 0 {
		var before *sighted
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

// visitIn is visit, where a folder whose names have changed may hold another file under an old one.
func (e *editor) visitIn(listed bool, old *sighted, name string) (*sighted, error) {
	if listed && old != nil && e.touched != nil {
		e.touched[old.inode] = true
	}
	return e.visit(old, name)
}
