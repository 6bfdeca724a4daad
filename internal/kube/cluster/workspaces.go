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

// Workspace is one whose turn is held. A sandbox commits to its own node's copy; the head is decided here, and kept in the object.
type Workspace struct {
	Object *v1alpha1.Workspace
	// Holders have all of its revisions, and its head. There is at least one.
	Holders []*fleet.Member
	// Uncopied says why there are fewer of those than there should be.
	Uncopied error
	cluster  *Cluster
}

func ownIdentity(w *v1alpha1.Workspace) string {
	return cmp.Or(w.Status.Identity, w.Annotations[v1alpha1.AnnotationIdentity], string(w.UID))
}

// identityOf tells a workspace from an earlier one of its name, and from a copy of its object under another. Nodes store its files under that.
func identityOf(w *v1alpha1.Workspace) string {
	return Digest(NameOf(w), ownIdentity(w))[:32]
}

// FindWorkspace reads one.
func (c *Cluster) FindWorkspace(ctx context.Context, key client.ObjectKey) (*v1alpha1.Workspace, error) {
	w := &v1alpha1.Workspace{}
	err := c.Find(ctx, key, w, "workspace", "mitos ws ls")
	if err == nil && w.DeletionTimestamp != nil && len(c.boundTo(NameOf(w))) == 0 {
		err = api.NewError(api.CodeNotFound, fmt.Sprintf("no workspace %q", key.Name), "it is being removed", "Make a new one once it is gone.")
	}
	return w, err
}

// WithWorkspace brings the copies of a workspace in line, and lends it to use. The members in also get a copy, and are asked what is new.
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

// BringWorkspace gives members all of a workspace.
func (c *Cluster) BringWorkspace(ctx context.Context, key client.ObjectKey, to ...*fleet.Member) error {
	return c.WithWorkspace(ctx, key, func(*Workspace) error { return nil }, to...)
}

// Adopt gives a workspace's object its identity, and the finalizer.
func Adopt(w *v1alpha1.Workspace) {
	metav1.SetMetaDataAnnotation(&w.ObjectMeta, v1alpha1.AnnotationIdentity, cmp.Or(ownIdentity(w), strings.ToLower(rand.Text())))
	controllerutil.AddFinalizer(w, v1alpha1.Finalizer)
}
