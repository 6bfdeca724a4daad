//go:build soak

package soak

// This file is the model: the files that each sandbox, checkpoint and revision must hold.

import (
	"archive/tar"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"strings"

	"mitos.run/mitos/api"
)

// memoryDir is a folder of the guest whose files never reach its disk.
const memoryDir = "/dev/shm"

// contents is what a sandbox, a checkpoint or a revision must hold, by path. No path is ever written twice, by any worker.
// So a file that is not in the map belongs to another sandbox, or was written after a checkpoint that has been rolled back to.
type contents map[string]file

type file struct {
	sum string
	// unsynced says that the file's last change may exist only in the guest's memory.
	unsynced bool
	// removed says that the file must be absent. The entry is kept until the removal is synced, because a boot could undo the removal.
	removed bool
	// uncertain says that the guest's memory was lost while the file was unsynced. The file may be absent, or have any content.
	uncertain bool
}

func sumOf(content []byte) string { return fmt.Sprintf("%x", md5.Sum(content)) }

func inWorkspace(name string) bool { return path.Dir(name) == api.WorkspaceDir }

func onDisk(name string) bool { return path.Dir(name) != memoryDir }

// check compares the contents with the checksums that were found, by path.
func (c contents) check(found map[string]string) (err error) {
	for name, expected := range c {
		if _, present := found[name]; !present && !expected.uncertain && !expected.removed {
			err = errors.Join(err, fmt.Errorf("%s was acknowledged, and is gone", name))
		}
	}
	for name, sum := range found {
		switch expected, known := c[name]; {
		case expected.uncertain:
		case !known || expected.removed:
			err = errors.Join(err, fmt.Errorf("%s should not be there", name))
		case sum != expected.sum:
			err = errors.Join(err, fmt.Errorf("%s has changed", name))
		}
	}
	return err
}

// markSynced notes that the guest has flushed the matching files to its disk.
func (c contents) markSynced(matches func(name string) bool) {
	for name, f := range c {
		switch {
		case !matches(name) || f.uncertain:
		case f.removed:
			delete(c, name)
		default:
			c[name] = file{sum: f.sum}
		}
	}
}

// loseMemory notes that the guest's memory is gone, and with it any change that was not synced.
func (c contents) loseMemory() {
	for name, f := range c {
		if f.unsynced {
			c[name] = file{uncertain: true}
		}
	}
}

// resolve replaces each uncertain file by what was found, which must not change from then on.
func (c contents) resolve(found map[string]string) {
	for name, f := range c {
		if sum, present := found[name]; f.uncertain && present {
			c[name] = file{sum: sum, unsynced: true}
		} else if f.uncertain {
			delete(c, name)
		}
	}
}

// existing returns the files that have not been removed.
func (c contents) existing() contents {
	part := maps.Clone(c)
	maps.DeleteFunc(part, func(_ string, f file) bool { return f.removed })
	return part
}

// committed returns the files that a commit stores. They count as synced, because the daemon syncs a guest that loads a revision.
func (c contents) committed() contents {
	part := maps.Clone(c)
	maps.DeleteFunc(part, func(name string, _ file) bool { return !inWorkspace(name) })
	part.markSynced(inWorkspace)
	return part
}

// parseSums reads the output of md5sum.
func parseSums(output string) map[string]string {
	found := map[string]string{}
	for line := range strings.Lines(output) {
		sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
		found[name] = sum
	}
	return found
}

// sumArchive returns the checksums of an exported revision, by the paths that its files have in a guest.
func sumArchive(archive io.Reader) (map[string]string, error) {
	found := map[string]string{}
	for members := tar.NewReader(archive); ; {
		header, err := members.Next()
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return nil, err
		}
		if content, err := io.ReadAll(members); err != nil {
			return nil, err
		} else if header.Typeflag == tar.TypeReg {
			found[path.Join(api.WorkspaceDir, header.Name)] = sumOf(content)
		}
	}
}
