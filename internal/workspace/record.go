package workspace

import (
	"crypto/rand"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
)

const recordVersion = 1

// record is the stored description of one workspace. A published record never changes: a change replaces it with a copy.
type record struct {
	Version int    `json:"version"`
	Name    string `json:"name"`
	// ID tells apart workspaces that have the same name, in a store that several nodes share.
	ID string `json:"id"`
	// Configured says that the revisions are in the configured store, and not in the node's own.
	Configured bool      `json:"configured,omitempty"`
	CreatedAt  time.Time `json:"created_at"`
	Head       string    `json:"head,omitempty"`
	// Revisions are oldest first.
	Revisions []revision `json:"revisions,omitempty"`

	// digest is this workspace's value in Store.Digests. It is computed once, since a node reports it several times a second.
	digest string
}

// revision is one entry of a workspace's history. Its files are in the manifest that has its ID.
type revision struct {
	ID        string       `json:"id"`
	Parent    string       `json:"parent,omitempty"`
	Lineage   string       `json:"lineage"`
	Message   string       `json:"message,omitempty"`
	Files     int          `json:"files"`
	SizeBytes int64        `json:"size_bytes"`
	CreatedAt time.Time    `json:"created_at"`
	Snapshot  Snapshot     `json:"snapshot,omitzero"`
	Push      *api.GitPush `json:"push,omitempty"`
	// Retry is the target of a push that failed, kept so that the push can be repeated.
	Retry *Target `json:"retry,omitempty"`
}

// Snapshot pairs a revision with the memory of the sandbox that committed it.
type Snapshot struct {
	Checkpoint string `json:"checkpoint"`
	// Mark is the label under which the snapshot's guest agent tracks the changes since this revision.
	Mark string `json:"mark"`
}

// NewID returns a random id for a revision.
func NewID() string { return "rev-" + strings.ToLower(rand.Text()[:12]) }

// folder is where the chunk store keeps the workspace's manifests.
func (r *record) folder() string { return path.Join("workspaces", r.ID) }

// scope names the key that encrypts the workspace's manifests.
func (r *record) scope() string { return "workspace-" + r.ID }

func (r *record) manifest(revision string) string { return path.Join(r.folder(), revision) }

func (r *record) has(id string) bool {
	return slices.ContainsFunc(r.Revisions, func(rev revision) bool { return rev.ID == id })
}

// revision finds a revision by its id, by a unique prefix of its id, or as api.Head.
func (r *record) revision(name string) (revision, error) {
	wanted := name
	if name == api.Head {
		wanted = r.Head
	}
	matches := slices.DeleteFunc(slices.Clone(r.Revisions), func(rev revision) bool {
		return wanted == "" || !strings.HasPrefix(rev.ID, wanted) && !strings.HasPrefix(rev.ID, "rev-"+wanted)
	})
	if len(matches) != 1 {
		return revision{}, api.NewError(api.CodeNotFound, fmt.Sprintf("no revision %.80q", name), fmt.Sprintf("%d of the workspace's revisions match", len(matches)),
			"List the revisions with `mitos ws log`.")
	}
	return matches[0], nil
}
