package agent

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

const (
	watchedEvents = unix.IN_CREATE | unix.IN_MOVED_TO | unix.IN_MODIFY | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_ATTRIB |
		unix.IN_MOVE_SELF | unix.IN_ONLYDIR | unix.IN_EXCL_UNLINK
	// maxPendingChanges limits the bytes of changes that one event can produce, as when a large tree is moved in.
	maxPendingChanges = 1 << 20
)

var errTooManyWatches = fmt.Errorf("there are more folders than fs.inotify.max_user_watches allows: %w", unix.EINVAL)

// watcher turns inotify's events into lines of protocol.Change.
type watcher struct {
	inotify   *os.File
	root      string
	recursive bool
	// folders holds the path of each watch, relative to the root.
	folders       map[int]string
	lines         []byte
	droppedEvents bool
	// uploadCookie is the inotify cookie of the latest rename of an uploaded temporary file to its real name.
	uploadCookie uint32
}

func (t *fileTable) watch(request protocol.Watch) error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("inotify_init", err)
	}
	w := &watcher{inotify: os.NewFile(uintptr(fd), "inotify"), root: string(request.Path), recursive: request.Recursive, folders: map[int]string{}}
	if err := w.add("", func(string) {}); err != nil {
		w.inotify.Close()
		return err
	}
	t.put(request.Handle, &handle{File: w.inotify, incoming: &incoming{next: w.next}})
	return nil
}

// add watches a folder. In a recursive watch it also watches every folder below, and calls found for each existing entry.
func (w *watcher) add(folder string, found func(name string)) error {
	err := control(w.inotify, func(fd int) error {
		watch, err := unix.InotifyAddWatch(fd, w.root+"/"+folder, watchedEvents)
		if err == nil {
			w.folders[watch] = folder
		}
		return err
	})
	if errors.Is(err, unix.ENOSPC) {
		return errTooManyWatches
	} else if err != nil || !w.recursive {
		return os.NewSyscallError(w.root, err)
	}
	entries, _ := os.ReadDir(w.root + "/" + folder) // it may be gone already
	for _, entry := range entries {
		name := path.Join(folder, entry.Name())
		found(name)
		if entry.IsDir() {
			if err := w.add(name, found); errors.Is(err, errTooManyWatches) {
				return err
			}
		}
	}
	return nil
}

func (w *watcher) drop(folder string) {
	for watch, name := range w.folders {
		if folder == "" || name == folder || strings.HasPrefix(name, folder+"/") {
			delete(w.folders, watch)
			_ = control(w.inotify, func(fd int) error { _, err := unix.InotifyRmWatch(fd, uint32(watch)); return err }) // the kernel may already have removed the watch
		}
	}
}

func (w *watcher) next() ([]byte, error) {
	events := make([]byte, 16<<10)
	n, err := w.inotify.Read(events)
	w.lines, w.droppedEvents = nil, false
	for events = events[:n]; len(events) > 0; {
		order := binary.NativeEndian
		end := unix.SizeofInotifyEvent + order.Uint32(events[12:])
		w.handle(int(int32(order.Uint32(events))), order.Uint32(events[4:]), order.Uint32(events[8:]), unix.ByteSliceToString(events[unix.SizeofInotifyEvent:end]))
		events = events[end:]
	}
	if w.droppedEvents {
		w.append("overflow", "")
	}
	if len(w.folders) == 0 {
		err = io.EOF
	}
	return w.lines, err
}

func (w *watcher) handle(watch int, mask, cookie uint32, name string) {
	folder, known := w.folders[watch]
	full, isFolder := path.Join(folder, name), mask&unix.IN_ISDIR != 0
	switch {
	case mask&unix.IN_Q_OVERFLOW != 0:
		w.droppedEvents = true
	case !known:
	case mask&unix.IN_IGNORED != 0:
		delete(w.folders, watch)
	case mask&unix.IN_MOVE_SELF != 0 && folder == "":
		w.drop("")
	case name == "": // an event about a folder itself, which its parent's watch also reports
	case mask&unix.IN_MOVED_FROM != 0 && protocol.IsPartial(name):
		w.uploadCookie = cookie
	case mask&unix.IN_MOVED_TO != 0 && cookie == w.uploadCookie:
		// The file was written under a temporary name. Report those events under its real name.
		for _, op := range []string{"create", "chmod", "write"} {
			w.report(op, full)
		}
	case mask&(unix.IN_CREATE|unix.IN_MOVED_TO) != 0:
		created := func(name string) { w.report("create", name) }
		created(full)
		if isFolder && w.recursive && errors.Is(w.add(full, created), errTooManyWatches) {
			w.droppedEvents = true
		}
	case mask&unix.IN_MOVED_FROM != 0:
		w.report("rename", full)
		if isFolder {
			w.drop(full)
		}
	case mask&unix.IN_DELETE != 0:
		w.report("remove", full)
	case mask&unix.IN_MODIFY != 0:
		w.report("write", full)
	case mask&unix.IN_ATTRIB != 0:
		w.report("chmod", full)
	}
}

func (w *watcher) report(op, name string) {
	if len(w.lines) > maxPendingChanges {
		w.droppedEvents = true
	} else if !protocol.IsPartial(name) {
		w.append(op, name)
	}
}

func (w *watcher) append(op, name string) {
	line, _ := json.Marshal(protocol.Change{Op: op, Path: []byte(name)}) // cannot fail
	w.lines = append(append(w.lines, line...), '\n')
}
