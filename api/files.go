package api

import "time"

// DirEntry describes one name in a folder. Links are not followed.
type DirEntry struct {
	Name string `json:"name"`
	// Type is file, dir, symlink or other.
	Type string `json:"type"`
	Size int64  `json:"size"`
	// Mode holds the Unix permission bits, with setuid, setgid and sticky.
	Mode       uint32    `json:"mode"`
	ModifiedAt time.Time `json:"modified_at"`
	// Target is where a symlink points.
	Target string `json:"target,omitempty"`
	// Owner and Group are names, or numbers if the guest has no name for them.
	Owner string `json:"owner"`
	Group string `json:"group"`
	// Attributes holds the extended attributes in the user namespace, without the "user." prefix.
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Weight estimates how many bytes of memory the entry's strings take.
func (e DirEntry) Weight() int {
	const attributeOverhead = 64
	weight := len(e.Name) + len(e.Target) + len(e.Owner) + len(e.Group)
	for name, value := range e.Attributes {
		weight += attributeOverhead + len(name) + len(value)
	}
	return weight
}

// Dir holds a folder's entries, sorted by name.
type Dir struct {
	Entries []DirEntry `json:"entries"`
}

// MoveRequest renames a file or folder. To is its whole new path.
type MoveRequest struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// FileChange is something that happened below a watched folder.
type FileChange struct {
	// Op is create, write, remove, rename, chmod or overflow. An overflow means that changes were lost.
	Op string `json:"op"`
	// Path is relative to the watched folder. A rename has the old path, and is followed by a create with the new path.
	Path string `json:"path"`
}

// FileOptions says how a file is written.
type FileOptions struct {
	// Mode defaults to the mode of the old file, or to 0644 for a new file.
	Mode *uint32 `json:"mode,omitempty"`
	// User owns the file if it is new, and any parent folders that are created. The default is the image's user.
	User string `json:"user,omitempty"`
	// Attributes holds extended attributes, as in DirEntry. The old file's attributes are not kept.
	Attributes map[string]string `json:"attributes,omitempty"`
}
