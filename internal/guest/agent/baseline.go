package agent

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A baseline records the state of a folder at a mark, so that the edits tool can find what has changed since then.
// The format's version is in the file's name, so an agent never reads a baseline of another format.
const baselinePrefix = initramfsLink + scratchDir + "/baseline1."

// baselineEntry is one file or folder of a baseline.
type baselineEntry struct {
	name   string
	folder bool
	inode  uint64
	// changed is the entry's ctime. It is zero if the ctime cannot be trusted, and the entry must be sent again.
	changed int64
	// children are sorted by name.
	children []*baselineEntry
}

func (s *baselineEntry) find(name string) (int, bool) {
	return slices.BinarySearchFunc(s.children, name, func(child *baselineEntry, name string) int { return strings.Compare(child.name, name) })
}

func (s *baselineEntry) child(name string) *baselineEntry {
	if at, found := s.find(name); found {
		return s.children[at]
	}
	return nil
}

// setChild replaces the child of this name. If child is nil, it removes the child.
func (s *baselineEntry) setChild(name string, child *baselineEntry) {
	at, found := s.find(name)
	if found {
		s.children = slices.Delete(s.children, at, at+1)
	}
	if child != nil {
		s.children = slices.Insert(s.children, at, child)
	}
}

// forget removes the entry at a path below s, if there is one. s may be nil.
func (s *baselineEntry) forget(path string) {
	if next, rest, deeper := strings.Cut(path, "/"); s != nil && deeper {
		s.child(next).forget(rest)
	} else if s != nil {
		s.setChild(next, nil)
	}
}

// baselineEntrySize is the fixed part of a stored entry: its inode, its ctime, a count, and the length of its name.
// The count is zero for a file, and one more than the number of children for a folder.
const baselineEntrySize = 8 + 8 + 4 + 1

func (s *baselineEntry) appendTo(data []byte) []byte {
	order, count := binary.NativeEndian, 0
	if s.folder {
		count = len(s.children) + 1
	}
	data = order.AppendUint32(order.AppendUint64(order.AppendUint64(data, s.inode), uint64(s.changed)), uint32(count))
	data = append(append(data, byte(len(s.name))), s.name...)
	for _, child := range s.children {
		data = child.appendTo(data)
	}
	return data
}

// writeBaseline stores a baseline, and removes older baselines.
// It keeps the baseline for the mark last, because the host may fail to store this call's changes and ask again.
func writeBaseline(root *baselineEntry, mark, last string) error {
	older, _ := filepath.Glob(baselinePrefix + "*")
	for _, path := range older {
		if path != baselinePrefix+last {
			_ = os.Remove(path)
		}
	}
	return os.WriteFile(baselinePrefix+mark, root.appendTo(nil), 0o600)
}

// readBaseline returns the baseline for a mark, or nil if it is missing or incomplete.
func readBaseline(mark string) *baselineEntry {
	data, _ := os.ReadFile(baselinePrefix + mark)
	// Use one allocation for all the entries, and one for all their names.
	text, at, entries, order := string(data), 0, make([]baselineEntry, len(data)/baselineEntrySize), binary.NativeEndian
	var read func() *baselineEntry
	read = func() *baselineEntry {
		if at+baselineEntrySize > len(data) || at+baselineEntrySize+int(data[at+baselineEntrySize-1]) > len(data) {
			return nil
		}
		s, count, start := &entries[0], int(order.Uint32(data[at+16:])), at+baselineEntrySize
		s.inode, s.changed, s.folder = order.Uint64(data[at:]), int64(order.Uint64(data[at+8:])), count > 0
		entries, at = entries[1:], start+int(data[start-1])
		s.name, s.children = text[start:at], make([]*baselineEntry, min(max(count-1, 0), len(entries)+1))
		for i := range s.children {
			if s.children[i] = read(); s.children[i] == nil {
				return nil
			}
		}
		return s
	}
	if root := read(); root != nil && root.folder && at == len(data) {
		return root
	}
	return nil
}
