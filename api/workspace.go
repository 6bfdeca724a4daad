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
	// Head is what a new sandbox begins with. It is empty before the first commit.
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
	// RevisionPending is a commit that is under way, or one that failed and whose sandbox is kept for another try.
	RevisionPending = "Pending"
)

// Revision describes a workspace's files at one time. They never change.
type Revision struct {
	ID        string `json:"id"`
	Workspace string `json:"workspace"`
	Phase     string `json:"phase"`
	Parent    string `json:"parent,omitempty"`
	// Lineage is root, fromClaim:SANDBOX or fromWorkspaceRevision:REVISION.
	Lineage string `json:"lineage"`
	Message string `json:"message,omitempty"`
	// Head is false for one whose parent was no longer the head when it was committed, and for any that was superseded.
	Head      bool      `json:"head"`
	Resumable bool      `json:"resumable"`
	Files     int       `json:"files"`
	SizeBytes int64     `json:"size_bytes"`
	CreatedAt time.Time `json:"created_at"`
	// Diff is there if the commit recorded it, except in a list.
	Diff *Diff    `json:"diff,omitempty"`
	Push *GitPush `json:"push,omitempty"`
}

// RevisionList holds revisions, newest first.
type RevisionList struct {
	Revisions []Revision `json:"revisions"`
}

// Diff lists files and links, and folders with a final slash. A path that is not UTF-8, or begins with a quote, is quoted as in Go.
type Diff struct {
	Added   []string `json:"added"`
	Removed []string `json:"removed"`
	Changed []string `json:"changed"`
	// Truncated says that a recorded diff had more paths.
	Truncated bool `json:"truncated,omitempty"`
}

// Output shapes a commit. In JSON, a string is short for one with only a Path.
type Output struct {
	// Path narrows the commit. What lies outside all such paths stays as the parent has it.
	Path string     `json:"path,omitempty"`
	Diff bool       `json:"diff,omitempty"`
	Git  *GitOutput `json:"git,omitempty"`
}

// UnmarshalJSON never quotes its input.
func (o *Output) UnmarshalJSON(text []byte) error {
	type fields Output
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if json.Unmarshal(text, &o.Path) != nil && decoder.Decode((*fields)(o)) != nil {
		return errors.New(`an output is a path, {"diff": true} or {"git": {"remote": "…"}}`)
	}
	return nil
}

// GitOutput pushes a revision's files as a commit, from the host.
type GitOutput struct {
	Remote string `json:"remote"`
	// Branch may hold {sandbox}, {workspace} and {revision}. Left out, it is mitos/{sandbox}.
	Branch string `json:"branch,omitempty"`
	// Base is the branch that a new one grows from. Left out, it is the remote's default.
	Base     string `json:"base,omitempty"`
	Username string `json:"username,omitempty"`
	Password string `json:"password,omitempty"`
}

// GitPush is how a revision's last push went. It has a Commit or an Error.
type GitPush struct {
	Remote string `json:"remote"`
	Branch string `json:"branch"`
	Commit string `json:"commit,omitempty"`
	Error  *Error `json:"error,omitempty"`
	// Notice names what the revision has and the commit lacks, such as changes inside a submodule.
	Notice string `json:"notice,omitempty"`
}

// RevisionPushRequest asks for a revision to be pushed. Without Git, it repeats the push that failed.
type RevisionPushRequest struct {
	Git *GitOutput `json:"git,omitempty"`
}

// CommitRequest asks for a revision of a sandbox's workspace.
type CommitRequest struct {
	Message string `json:"message,omitempty"`
	// Outputs replace the sandbox's of the same kind, and an empty list replaces all.
	Outputs []Output `json:"outputs,omitzero"`
	// Resumable also takes a snapshot, which a new sandbox of the workspace carries on from.
	Resumable bool `json:"resumable,omitempty"`
}

// Commit is what a commit did.
type Commit struct {
	// Revision is the one that the sandbox had before, or none, if nothing has changed.
	Revision  *Revision `json:"revision,omitempty"`
	Unchanged bool      `json:"unchanged,omitempty"`
	// Notice says so if the revision did not become the head.
	Notice string `json:"notice,omitempty"`
}

// TerminateRequest ends a sandbox, after the last commit of any workspace that it has.
type TerminateRequest struct {
	CommitRequest
	// Force discards what has not been committed.
	Force bool `json:"force,omitempty"`
}

// BindRequest gives a sandbox a workspace, for the rest of its life.
type BindRequest struct {
	Workspace string `json:"workspace"`
	// Outputs shape each commit that has none of its own.
	Outputs []Output `json:"outputs,omitempty"`
}

// BranchRequest makes a revision's files the head of a workspace.
type BranchRequest struct {
	Revision string `json:"revision"`
	// Into is the other workspace of a fork, which is made if need be.
	Into string `json:"into,omitempty"`
}
