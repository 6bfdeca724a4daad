package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"time"
)

// WorkspaceDir is where a sandbox finds its workspace.
const WorkspaceDir = "/workspace"

// Head stands for a workspace's head wherever a revision is named.
const Head = "head"

// WorkspaceRequest asks for an empty workspace.
type WorkspaceRequest struct {
	Name string `json:"name"`
}

// Workspace describes versioned files that outlive any sandbox.
type Workspace struct {
	Name string `json:"name"`
	// Head is the revision that a new sandbox begins with. It is empty before the first commit.
	Head      string `json:"head,omitempty"`
	Revisions int    `json:"revisions"`
	// Resumable says that the head has a snapshot.
	Resumable bool      `json:"resumable"`
	CreatedAt time.Time `json:"created_at"`
}

// WorkspaceList holds workspaces, sorted by name.
type WorkspaceList struct {
	Workspaces []Workspace `json:"workspaces"`
}

// The phases of a revision.
const (
	RevisionCommitted = "Committed"
	// RevisionPending is a commit that is in progress, or a failed commit whose sandbox is kept for another try.
	RevisionPending = "Pending"
)

// Revision describes a workspace's files at one time. A revision's files never change.
type Revision struct {
	ID        string `json:"id"`
	Workspace string `json:"workspace"`
	Phase     string `json:"phase"`
	Parent    string `json:"parent,omitempty"`
	// Lineage is root, fromClaim:SANDBOX or fromWorkspaceRevision:REVISION.
	Lineage string `json:"lineage"`
	Message string `json:"message,omitempty"`
	// Head says that this revision is the workspace's head. It is false once a later revision has taken its place.
	// It is also false if the revision's parent was no longer the head at the time of the commit.
	Head      bool      `json:"head"`
	Resumable bool      `json:"resumable"`
	Files     int       `json:"files"`
	SizeBytes int64     `json:"size_bytes"`
	CreatedAt time.Time `json:"created_at"`
	// Diff is set if the commit recorded its diff. A RevisionList leaves it out.
	Diff *Diff    `json:"diff,omitempty"`
	Push *GitPush `json:"push,omitempty"`
}

// RevisionList holds revisions, newest first.
type RevisionList struct {
	Revisions []Revision `json:"revisions"`
}

// Diff lists the paths of files, links and folders. A folder's path ends in a slash.
// A path that is not UTF-8, or that begins with a quote, is quoted as a Go string.
type Diff struct {
	Added   []string `json:"added"`
	Removed []string `json:"removed"`
	Changed []string `json:"changed"`
	// Truncated says that a recorded diff had more paths.
	Truncated bool `json:"truncated,omitempty"`
}

// Output is an option for a commit. In JSON, a plain string stands for an Output with only a Path.
type Output struct {
	// Path limits the commit to this path. Files outside all such paths stay as they are in the parent revision.
	Path string     `json:"path,omitempty"`
	Diff bool       `json:"diff,omitempty"`
	Git  *GitOutput `json:"git,omitempty"`
}

// UnmarshalJSON accepts a string or an object. Its error never quotes the input, which may hold a secret.
func (o *Output) UnmarshalJSON(text []byte) error {
	type fields Output
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if json.Unmarshal(text, &o.Path) != nil && decoder.Decode((*fields)(o)) != nil {
		return errors.New(`an output is a path, {"diff": true} or {"git": {"remote": "…"}}`)
	}
	return nil
}

// GitOutput asks the host to push a revision's files as a git commit.
type GitOutput struct {
	Remote string `json:"remote"`
	// Branch may contain the placeholders {sandbox}, {workspace} and {revision}. The default is mitos/{sandbox}.
	Branch string `json:"branch,omitempty"`
	// Base is the branch that a new branch starts from. The default is the remote's default branch.
	Base     string `json:"base,omitempty"`
	Username string `json:"username,omitempty"`
	Password string `json:"password,omitempty"`
}

// GitPush is the outcome of a revision's last push. It has either a Commit or an Error.
type GitPush struct {
	Remote string `json:"remote"`
	Branch string `json:"branch"`
	Commit string `json:"commit,omitempty"`
	Error  *Error `json:"error,omitempty"`
	// Notice names what the revision has and the commit lacks, such as changes inside a submodule.
	Notice string `json:"notice,omitempty"`
}

// RevisionPushRequest asks for a revision to be pushed. Without Git, it retries the revision's failed push.
type RevisionPushRequest struct {
	Git *GitOutput `json:"git,omitempty"`
}

// CommitRequest asks for a revision of a sandbox's workspace.
type CommitRequest struct {
	Message string `json:"message,omitempty"`
	// Outputs replace the sandbox's outputs of the same kind. An empty list removes all of the sandbox's outputs for this commit.
	Outputs []Output `json:"outputs,omitzero"`
	// Resumable also takes a snapshot. A new sandbox of the workspace then resumes from it.
	Resumable bool `json:"resumable,omitempty"`
}

// Commit is the outcome of a commit.
type Commit struct {
	// Revision is the new revision. If nothing has changed, it is the sandbox's previous revision, or nil if there is none.
	Revision  *Revision `json:"revision,omitempty"`
	Unchanged bool      `json:"unchanged,omitempty"`
	// Notice is set if the revision did not become the head.
	Notice string `json:"notice,omitempty"`
}

// TerminateRequest ends a sandbox. If the sandbox has a workspace, that is committed first.
type TerminateRequest struct {
	CommitRequest
	// Force discards what has not been committed.
	Force bool `json:"force,omitempty"`
}

// BindRequest binds a workspace to a sandbox, for the rest of the sandbox's life.
type BindRequest struct {
	Workspace string `json:"workspace"`
	// Outputs apply to each commit that has no outputs of its own.
	Outputs []Output `json:"outputs,omitempty"`
}

// BranchRequest makes a revision's files the head of a workspace.
type BranchRequest struct {
	Revision string `json:"revision"`
	// Into is the target workspace of a fork. It is created if it does not exist.
	Into string `json:"into,omitempty"`
}
