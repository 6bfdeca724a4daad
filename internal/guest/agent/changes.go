package agent

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// This file is the changes tool, which turns what a build step wrote into a layer.

// lastScanFile records the overlay's upper layer as the previous scan saw it. Each file is stored as a member without content.
const lastScanFile = initramfsLink + scratchDir + "/seen"

// fileVersion identifies one version of a file. Any change to the file gives a different fileVersion.
type fileVersion struct {
	inode, changed int64
	flags          protocol.Flags
}

// changeScanner compares the overlay's upper layer, which holds every change to the image, with the previous scan.
type changeScanner struct {
	packer
	discard     bool
	before, now map[string]fileVersion
	// children lists what each folder held at the previous scan.
	children map[string][]string
	// unsent has a function for each folder above the current entry, to write it if something below has changed. It is nil once written.
	unsent []func() error
}

func changes(request protocol.Changes, std stdio) error {
	killCommands()
	s := changeScanner{packer: newPacker(std.out), discard: request.Discard, before: readLastScan(), now: map[string]fileVersion{}, children: map[string][]string{}}
	for _, name := range slices.Sorted(maps.Keys(s.before)) {
		s.children[path.Dir(name)] = append(s.children[path.Dir(name)], name)
	}
	if err := s.walk(initramfsLink+upperDir, "", false); err != nil {
		return err
	}
	return writeLastScan(s.now)
}

// killCommands kills every process except init and this tool, and waits until they have ended.
func killCommands() {
	for deadline := time.Now().Add(10 * time.Second); anyCommandRuns() && time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		_ = unix.Kill(-1, unix.SIGKILL)
	}
}

func anyCommandRuns() bool {
	entries, _ := os.ReadDir("/proc")
	return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		pid, numeric := parseID(entry.Name())
		_, err := os.Readlink("/proc/" + entry.Name() + "/exe") // fails for a kernel thread
		return numeric && pid != 1 && int(pid) != os.Getpid() && err == nil
	})
}

// walk visits the folder dir, whose path in the root filesystem is name. If all is set, it also writes unchanged entries.
func (s *changeScanner) walk(dir, name string, all bool) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if err := s.visit(path.Join(dir, entry.Name()), path.Join(name, entry.Name()), all); err != nil {
			return err
		}
	}
	// Removing a file of the image leaves a whiteout, which visit has seen. A file that was only in the upper layer just disappears.
	for _, gone := range s.children[path.Clean(name)] {
		if _, present := s.now[gone]; present || all {
			continue
		}
		if err := s.send(); err != nil {
			return err
		}
		removal := protocol.Member{Name: gone, Attributes: protocol.Attributes{Flags: protocol.Removed}}
		if err := removal.Encode(s.out); err != nil {
			return err
		}
	}
	return nil
}

func (s *changeScanner) visit(source, name string, all bool) error {
	var stat unix.Stat_t
	if err := unix.Lstat(source, &stat); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	seen, folder := fileVersion{inode: int64(stat.Ino), changed: stat.Ctim.Nano()}, stat.Mode&unix.S_IFMT == unix.S_IFDIR
	switch {
	case stat.Mode&unix.S_IFMT == unix.S_IFCHR && stat.Rdev == 0:
		seen.flags = protocol.Removed
	case folder && attribute(source, "trusted.overlay.redirect") != "":
		// The folder was renamed, and part of its contents is still in the image under the old name. So read it through the overlay.
		source, seen.flags = "/"+name, protocol.Opaque
	case folder && attribute(source, "trusted.overlay.opaque") == "y":
		seen.flags = protocol.Opaque
	}
	old := s.before[name]
	s.now[name] = seen
	flags := seen.flags
	if flags == protocol.Opaque && old.flags == protocol.Opaque && !all {
		flags = 0 // an earlier layer already marked the folder as opaque
	}
	depth := len(s.unsent)
	s.unsent = append(s.unsent, func() error { return s.add(source, name, &stat, flags) })
	defer func() { s.unsent = s.unsent[:min(depth, len(s.unsent))] }()
	if seen != old || all {
		if err := s.send(); err != nil {
			return err
		}
	}
	if !folder {
		return nil
	}
	return s.walk(source, name, all || flags == protocol.Opaque)
}

// send writes the current entry, after any folders above it that have not been written yet.
func (s *changeScanner) send() (err error) {
	for i, write := range s.unsent {
		if write != nil && err == nil && !s.discard {
			s.unsent[i], err = nil, write()
		}
	}
	return err
}

func readLastScan() map[string]fileVersion {
	seen := map[string]fileVersion{}
	if file, err := os.Open(lastScanFile); err == nil {
		defer file.Close()
		for r := bufio.NewReader(file); ; {
			m, err := protocol.DecodeMember(r)
			if err != nil {
				break
			}
			seen[m.Name] = fileVersion{m.Size, m.Modified, m.Flags}
		}
	}
	return seen
}

func writeLastScan(seen map[string]fileVersion) error {
	file, err := os.Create(lastScanFile)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(file)
	for name, s := range seen {
		_ = protocol.Member{Name: name, Attributes: protocol.Attributes{Size: s.inode, Modified: s.changed, Flags: s.flags}}.Encode(w) // Flush returns any error
	}
	// File times advance in kernel ticks. Wait, so that the next change cannot get the same time as a change in this scan.
	time.Sleep(10 * time.Millisecond)
	return errors.Join(w.Flush(), file.Close())
}
