package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
)

// Workspace is a workspace whose lock is held; see WithWorkspace. A sandbox commits to the copy on its own node.
// The controller decides which revision is the head, and records it in the object.
type Workspace struct {
	Object *v1alpha1.Workspace
	// Holders are the members that have all the revisions and the head. There is at least one.
	Holders []*fleet.Member
	// CopyErr says why there are fewer holders than minCopies, if a copy failed.
	CopyErr error
	cluster *Cluster
}

func ownIdentity(w *v1alpha1.Workspace) string {
	return cmp.Or(w.Status.Identity, w.Annotations[v1alpha1.AnnotationIdentity], string(w.UID))
}

// identityOf returns the ID under which nodes store a workspace's files. It distinguishes the workspace from an earlier workspace
// of the same name, and from a copy of its object under another name.
func identityOf(w *v1alpha1.Workspace) string {
	return Digest(NameOf(w), ownIdentity(w))[:32]
}

// FindWorkspace reads a Workspace object. A workspace that is being deleted counts as missing once no sandbox is bound to it.
func (c *Cluster) FindWorkspace(ctx context.Context, key client.ObjectKey) (*v1alpha1.Workspace, error) {
	w := &v1alpha1.Workspace{}
	err := c.Find(ctx, key, w, "workspace", "mitos ws ls")
	if err == nil && w.DeletionTimestamp != nil && len(c.boundTo(ctx, NameOf(w))) == 0 {
		err = api.NewError(api.CodeNotFound, fmt.Sprintf("no workspace %q", key.Name), "it is being removed", "Wait until it is gone, then create a new workspace.")
	}
	return w, err
}

// WithWorkspace locks a workspace, syncs its copies, and calls use.
// The members in also are asked for new revisions, and get a copy if they have none.
func (c *Cluster) WithWorkspace(ctx context.Context, key client.ObjectKey, use func(*Workspace) error, also ...*fleet.Member) error {
	unlock, err := c.workspaces.Lock(ctx, Qualify(key))
	if err != nil {
		return err
	}
	defer unlock()
	w := &Workspace{cluster: c}
	if w.Object, err = c.FindWorkspace(ctx, key); err != nil {
		return err
	} else if err := w.Sync(ctx, "", also...); err != nil {
		return err
	}
	return use(w)
}

// BringWorkspace gives each of the members a complete copy of a workspace.
func (c *Cluster) BringWorkspace(ctx context.Context, key client.ObjectKey, to ...*fleet.Member) error {
	return c.WithWorkspace(ctx, key, func(*Workspace) error { return nil }, to...)
}

// Adopt gives a workspace's object its identity, and the finalizer.
func Adopt(w *v1alpha1.Workspace) {
	metav1.SetMetaDataAnnotation(&w.ObjectMeta, v1alpha1.AnnotationIdentity, cmp.Or(ownIdentity(w), strings.ToLower(rand.Text())))
	controllerutil.AddFinalizer(w, v1alpha1.Finalizer)
}
