package protocol

// The agent's program also has tools for work on many files. The host runs a tool as an ordinary command, whose arguments are
// ToolProgram, the tool's name and its request in JSON. Files go in and out as Members. A tool that fails says why on standard error.
const (
	ToolProgram = "/proc/1/exe"

	ToolPack    = "pack"    // Pack → members
	ToolUnpack  = "unpack"  // Unpack, with members
	ToolChanges = "changes" // Changes → members
	ToolEdits   = "edits"   // Edits → members
)

// Pack sends the files that a COPY instruction would copy: a file under its base name, or the contents of a folder.
type Pack struct {
	// Patterns are absolute, and may have wildcards.
	Patterns []string `json:"patterns"`
	// As, if set, sends the only source itself under this name, and not just its contents. The source is then a plain path.
	As string `json:"as,omitempty"`
	// Within, if set, is a pattern relative to each folder. Only its matches are sent, with the folders that could lead to them.
	Within string `json:"within,omitempty"`
	// NoHardLinks sends the content for every name of a file, so that the receiver can leave out any of those names.
	NoHardLinks bool `json:"no_hard_links,omitempty"`
}

// Unpack writes members below a folder, which it creates if necessary.
type Unpack struct {
	// Path is the folder. For a SingleFile member it is the file's new name instead, unless it ends in a slash or is an existing folder.
	Path string `json:"path"`
	// Owner and Mode, if set, override the owner and the mode of every member.
	Owner string  `json:"owner,omitempty"`
	Mode  *uint32 `json:"mode,omitempty"`
	// Replace first empties the folder.
	Replace bool `json:"replace,omitempty"`
}

// Changes kills every other command, and sends what has changed in the root filesystem since the last Changes.
type Changes struct {
	// Discard sends nothing, and only sets the starting point for the next call.
	Discard bool `json:"discard,omitempty"`
}

// Edits sends the files, folders and links that have changed in a folder. Commands keep running meanwhile.
type Edits struct {
	Folder string `json:"folder"`
	// Since is the Mark of an earlier call. If the guest does not know that mark, it sends a removal of each path and then all of its contents.
	Since string `json:"since,omitempty"`
	// Mark names the state that this call sees, for use as a later call's Since.
	Mark string `json:"mark"`
	// Paths are relative to Folder, and none may be inside another. Changes outside them are left for a later call.
	Paths []string `json:"paths"`
	// Discard sends nothing, and only sets the mark.
	Discard bool `json:"discard,omitempty"`
}
