// Package transfer moves templates, as manifests and chunks, to and from a registry, another node or a shared store.
// Nodes also fetch each other's checkpoints and workspaces with its peer protocol.
package transfer

import (
	"context"
	"path"
	"strings"
	"sync/atomic"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// Rounds limits how many times missing chunks are sent for one template. A second round is needed only if a chunk proves corrupt.
const Rounds = 4

type (
	// Reader returns a chunk in its compressed form. It is safe for concurrent use.
	Reader func(ctx context.Context, id store.ID) ([]byte, error)
	// Sink stores one compressed chunk. It is safe for concurrent use.
	Sink func(id store.ID, compressed []byte) error
)

// Remote is the location of one template outside this node. A Remote is used for a single transfer.
type Remote interface {
	// Manifest reads the template's manifest.
	Manifest(ctx context.Context) (store.Manifest, error)
	// Fetch reads these chunks of the template, and passes each to got.
	Fetch(ctx context.Context, ids []store.ID, got Sink) error
	// Publish stores a template at the remote, atomically. After a failure, the next attempt sends only the chunks that are still missing.
	Publish(ctx context.Context, m store.Manifest, read Reader) error
	// Moved returns the bytes that were sent or received.
	Moved() int64
	// String returns a reference that Remotes.Open accepts. It includes the digest once the digest is known.
	String() string
}

// meter counts transferred bytes, and implements Remote.Moved.
type meter struct{ bytes atomic.Int64 }

func (m *meter) count(data []byte) { m.bytes.Add(int64(len(data))) }

func (m *meter) Moved() int64 { return m.bytes.Load() }

// Remotes opens the remotes that a node can reach.
type Remotes struct {
	// Store is the shared store that the operator configured, or nil.
	Store *store.Store
	// Identity is the TLS identity that this node shows to its peers, or nil.
	Identity *Identity
}

// Access says on whose behalf a remote is opened.
type Access struct {
	// Org is empty for the operator. Only the operator may use the node's own identity and registry logins.
	Org         string
	Credentials *api.RegistryAuth
}

// Open returns the Remote for an OCI reference, a peer reference, or the name of a template in the shared store.
func (r Remotes) Open(ctx context.Context, ref string, access Access) (Remote, error) {
	switch {
	case strings.HasPrefix(ref, api.PeerScheme):
		return r.openPeer(ref, access)
	case api.CheckQualifiedName(ref) == nil:
		return r.openShared(ref, access)
	}
	return openRegistry(ctx, ref, access)
}

// Reopen opens the origin that a local template was pulled from, on behalf of the org that owns the template.
func (r Remotes) Reopen(ctx context.Context, origin, template string) (Remote, error) {
	_, org, _ := strings.Cut(template, api.OrgSeparator)
	return r.Open(ctx, origin, Access{Org: org})
}

// NameOf returns the last part of a reference, without its tag or digest.
func NameOf(ref string) string {
	name, _, _ := strings.Cut(path.Base(ref), "@")
	name, _, _ = strings.Cut(name, ":")
	return name
}
