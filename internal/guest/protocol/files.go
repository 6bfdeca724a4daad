package protocol

import (
	"path"
	"strings"
)

// Handle names an open file by a number that the host chose.
type Handle struct {
	Handle uint64 `json:"handle"`
}

// Open opens a regular file for reading.
type Open struct {
	Handle uint64 `json:"handle"`
	Path   []byte `json:"path"`
}

// Read asks for MaxData bytes at an offset. A shorter reply means the end of the file.
type Read struct {
	Handle uint64 `json:"handle"`
	Offset int64  `json:"offset"`
}

// PartialPrefix begins the name of the temporary file that holds a Create's content until it is committed. Digits follow it.
const PartialPrefix = ".mitos-"

// IsPartial reports whether a path names the temporary file of an unfinished Create: PartialPrefix, and then only digits.
func IsPartial(name string) bool {
	digits, found := strings.CutPrefix(path.Base(name), PartialPrefix)
	return found && digits != "" && strings.Trim(digits, "0123456789") == ""
}

// Create starts writing a file, which appears at its path only when it is committed.
type Create struct {
	Handle uint64 `json:"handle"`
	Path   []byte `json:"path"`
	// User owns the file if it is new, and owns any parent folders that are created.
	User string `json:"user,omitempty"`
	// Mode defaults to the mode of the file being replaced, or to 0644 for a new file.
	Mode *uint32 `json:"mode,omitempty"`
	// Modified, if set, becomes the file's modification time.
	Modified int64 `json:"modified,omitempty"`
	// Attributes holds extended attributes of the user namespace, without the "user." prefix.
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Path names a file. If the file is a symbolic link, the link is not followed.
type Path struct {
	Path []byte `json:"path"`
}

// Move renames a file. Missing parent folders of To are created, and belong to User.
type Move struct {
	From []byte `json:"from"`
	To   []byte `json:"to"`
	User string `json:"user,omitempty"`
}

// Link creates a link at Path, replacing any file there. Missing parent folders are created, and belong to User.
type Link struct {
	Path   []byte `json:"path"`
	Target []byte `json:"target"`
	Hard   bool   `json:"hard,omitempty"`
	User   string `json:"user,omitempty"`
}

// Mkdir makes a folder and its missing parents.
type Mkdir struct {
	Path []byte `json:"path"`
	User string `json:"user,omitempty"`
	// Mode, if present, is set on the folder even if the folder already exists.
	Mode *uint32 `json:"mode,omitempty"`
}

// ReadDir asks for the entries whose names sort after After.
type ReadDir struct {
	Path  []byte `json:"path"`
	After []byte `json:"after,omitempty"`
}

// ReadDirReply is one page of a folder.
type ReadDirReply struct {
	Entries []Entry `json:"entries"`
	More    bool    `json:"more,omitempty"`
}

// Entry describes one file. Mode is its st_mode, which includes its type.
type Entry struct {
	Name     []byte `json:"name"`
	Size     int64  `json:"size"`
	Mode     uint32 `json:"mode"`
	Modified int64  `json:"modified"`
	// Target is the target of a symbolic link.
	Target []byte `json:"target,omitempty"`
	// Owner and Group are names, or numbers if the guest has no name for them.
	Owner      string            `json:"owner,omitempty"`
	Group      string            `json:"group,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}
