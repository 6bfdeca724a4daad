// Package transfer moves templates, as manifests and chunks, to and from a registry, another node or a shared store.
package transfer

import (
	"context"
	"path"
	"strings"
	"sync/atomic"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// Rounds bounds how often missing chunks are sent for one template. More than one is needed only if some turn out corrupt.
const Rounds = 4

type (
	// Reader returns a chunk in its compressed form. It is safe for concurrent use.
	Reader func(ctx context.Context, id store.ID) ([]byte, error)
	// Sink takes one, and is too.
	Sink func(id store.ID, compressed []byte) error
)

// Remote is one template's place elsewhere. It serves one transfer.
type Remote interface {
	// Manifest reads the template's.
	Manifest(ctx context.Context) (store.Manifest, error)
	// Fetch gives got these chunks of it.
	Fetch(ctx context.Context, ids []store.ID, got Sink) error
	// Publish puts a template there, whole or not at all. If it fails, the next one sends only the rest.
	Publish(ctx context.Context, m store.Manifest, read Reader) error
	// Moved returns the bytes that were sent or received.
	Moved() int64
	// String is a reference that Open takes, with its digest once that is known.
	String() string
}

// meter implements Moved.
type meter struct{ bytes atomic.Int64 }

func (m *meter) count(data []byte) { m.bytes.Add(int64(len(data))) }

func (m *meter) Moved() int64 { return m.bytes.Load() }

// Remotes is what a node can reach.
type Remotes struct {
	// Store is the one that the operator configured, if any.
	Store *store.Store
	// Identity is the node's own towards its peers, if it has one.
	Identity *Identity
}

// Access says on whose behalf a remote is opened.
type Access struct {
	// Org is empty for the operator, who alone may use the node's own identity and registry logins.
	Org         string
	Credentials *api.RegistryAuth
}

// Open takes an OCI reference, a peer's, or a name in the store.
func (r Remotes) Open(ctx context.Context, ref string, access Access) (Remote, error) {
	switch {
	case strings.HasPrefix(ref, api.PeerScheme):
		return r.openPeer(ref, access)
	case api.CheckQualifiedName(ref) == nil:
		return r.openShared(ref, access)
	}
	return openRegistry(ctx, ref, access)
}

// Reopen is Open for the origin of a template that is here.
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
