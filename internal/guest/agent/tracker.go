package agent

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// This file tracks which files change, with fanotify, so that the edits tool can skip the rest.

const (
	// trackerFile holds the descriptor number of init's fanotify queue. Init never reads the queue, so tracking causes no wake-ups.
	trackerFile = identityDir + "tracker"
	// trackedFile holds the mark since which the queue has recorded every event.
	trackedFile = identityDir + "tracked"
)

// openTracker opens the fanotify queue. If it cannot, the edits tool checks every file instead.
func openTracker() {
	var system unix.Utsname
	var major, minor int
	_ = unix.Uname(&system)
	// Before Linux 6.5, writes through overlayfs raise no event on the underlying disk.
	_, _ = fmt.Sscanf(string(system.Release[:]), "%d.%d", &major, &minor)
	if major*1000+minor < 6005 {
		return
	}
	if fd, err := unix.FanotifyInit(unix.FAN_CLOEXEC|unix.FAN_NONBLOCK|unix.FAN_REPORT_FID, unix.O_RDONLY); err == nil {
		_ = os.WriteFile(trackerFile, []byte(strconv.Itoa(fd)), 0o600)
	}
}

// touched returns the inodes of the scratch disk that may have changed since a mark. It returns nil if it cannot tell.
// It also reports whether tracking is on, so that the next call will be able to tell.
func touched(since string) (inodes map[uint64]bool, tracking bool) {
	mark, _ := os.ReadFile(trackedFile)
	// Reading the queue discards its events, so the queue is complete for no mark until the next mark is set.
	_ = os.Remove(trackedFile)
	queue, err := borrowTracker()
	if err != nil {
		return nil, false
	}
	defer unix.Close(queue)
	const events = unix.FAN_MODIFY | unix.FAN_ATTRIB | unix.FAN_CLOSE_WRITE | unix.FAN_CREATE | unix.FAN_DELETE | unix.FAN_MOVE | unix.FAN_ONDIR
	if unix.FanotifyMark(queue, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, events, unix.AT_FDCWD, initramfsLink+upperDir) != nil {
		return nil, false
	}
	inodes, whole := drain(queue)
	if !whole || since == "" || string(mark) != since {
		return nil, true
	}
	return inodes, true
}

// borrowTracker returns a copy of init's descriptor for the fanotify queue. A tool runs as a separate process.
func borrowTracker() (int, error) {
	text, err := os.ReadFile(trackerFile)
	if err != nil {
		return 0, err
	}
	number, _ := strconv.Atoi(string(text))
	init, err := unix.PidfdOpen(1, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(init)
	return unix.PidfdGetfd(init, number, 0)
}

// drain reads the queue, and returns the inodes that its events name: a file for a change to the file, a folder for a change to its entries.
// whole is false if events were lost, or there were too many to read.
func drain(queue int) (inodes map[uint64]bool, whole bool) {
	// An event holds its metadata, an info header, the filesystem's ID, a handle's size and type, and the handle, which begins with the inode.
	const inodeAt, mostReads = unix.FAN_EVENT_METADATA_LEN + 4 + 8 + 8, 64
	inodes, whole = map[uint64]bool{}, true
	buffer := make([]byte, 64<<10)
	for range mostReads {
		n, err := unix.Read(queue, buffer)
		if err != nil {
			return inodes, whole && errors.Is(err, unix.EAGAIN)
		}
		for rest := buffer[:n]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint32(rest):] {
			if binary.NativeEndian.Uint32(rest) < inodeAt+4 {
				whole = false // the queue has overflowed
			} else {
				inodes[uint64(binary.NativeEndian.Uint32(rest[inodeAt:]))] = true
			}
		}
	}
	return inodes, false
}

// inUse lists the files below a folder that can change without an event: files open for writing, and files mapped for writing.
// A mapped file can also change without getting a new ctime.
func inUse(folder string) (open, mapped map[string]bool) {
	open, mapped = map[string]bool{}, map[string]bool{}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		dir := "/proc/" + entry.Name()
		if _, numeric := parseID(entry.Name()); !numeric || entry.Name() == "1" {
			continue
		} else if _, err := os.Readlink(dir + "/exe"); err != nil { // a kernel thread
			continue
		}
		descriptors, _ := filepath.Glob(dir + "/fd/*")
		for _, descriptor := range descriptors {
			if target, _ := os.Readlink(descriptor); strings.HasPrefix(target, folder+"/") {
				if link, err := os.Lstat(descriptor); err == nil && link.Mode()&unix.S_IWUSR != 0 {
					open[target[len(folder)+1:]] = true
				}
			}
		}
		maps, _ := os.ReadFile(dir + "/maps")
		for line := range strings.Lines(string(maps)) {
			if before, name, below := strings.Cut(line, " "+folder+"/"); below && strings.Contains(before, "w-s ") {
				mapped[strings.ReplaceAll(strings.TrimSuffix(name, "\n"), `\012`, "\n")] = true
			}
		}
	}
	return open, mapped
}
