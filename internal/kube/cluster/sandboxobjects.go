package cluster

import (
	"context"
	"encoding/json"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/telemetry/span"
)

// maxParallelWrites is how many Sandbox objects of one fork are written at once.
const maxParallelWrites = 16

// CreateObjects creates a Sandbox object and a token Secret for each new VM. customize sets the name and the spec of the i-th object.
// An object that already exists for the same VM is kept.
func (c *Cluster) CreateObjects(ctx context.Context, placed Placed, customize func(i int, s *v1alpha1.Sandbox)) (err error) {
	ctx, end := span.Begin(ctx, "objects")
	defer end(&err)
	writes, ctx := errgroup.WithContext(ctx)
	writes.SetLimit(maxParallelWrites)
	for i := range placed.Sandboxes {
		writes.Go(func() error { return c.createObject(ctx, placed, i, customize) })
	}
	return Explain(writes.Wait())
}

func (c *Cluster) createObject(ctx context.Context, placed Placed, i int, customize func(int, *v1alpha1.Sandbox)) error {
	vm := placed.Sandboxes[i]
	origin, _ := json.Marshal(placed.StatusAt(i))
	s := &v1alpha1.Sandbox{ObjectMeta: metav1.ObjectMeta{
		Namespace: vm.Org, Name: vm.ID, Finalizers: []string{v1alpha1.Finalizer},
		Labels: map[string]string{}, Annotations: map[string]string{v1alpha1.AnnotationOrigin: string(origin)},
	}}
	customize(i, s)
	LabelWithPool(s, placed.Pool)
	err := c.Create(ctx, s)
	if apierrors.IsAlreadyExists(err) && c.Live.Get(ctx, client.ObjectKeyFromObject(s), s) == nil && StatusOf(s).ID == vm.ID {
		err = nil
	}
	if err == nil {
		err = c.KeepToken(ctx, s, vm.Token)
	}
	if err == nil {
		c.AwaitCache(ctx, s)
	}
	return err
}

// KeepToken stores a sandbox's token in its Secret. It overwrites a Secret that an earlier sandbox of the same name left behind,
// and refuses to overwrite any other.
func (c *Cluster) KeepToken(ctx context.Context, s *v1alpha1.Sandbox, token string) error {
	secret := &corev1.Secret{ObjectMeta: Meta(client.ObjectKey{Namespace: s.Namespace, Name: v1alpha1.TokenSecret(s.Name)}), Data: map[string][]byte{v1alpha1.TokenKey: []byte(token)}}
	if err := controllerutil.SetControllerReference(s, secret, c.Scheme()); err != nil {
		return err
	}
	err := c.Create(ctx, secret)
	for tries := 0; tries < 3 && (apierrors.IsAlreadyExists(err) || apierrors.IsConflict(err)); tries++ {
		var old *corev1.Secret
		if old, err = c.OldToken(ctx, s); err == nil && old == nil {
			err = c.Create(ctx, secret)
		} else if err == nil {
			old.Data, old.OwnerReferences = secret.Data, secret.OwnerReferences
			err = c.Update(ctx, old)
		}
	}
	return err
}

// OldToken returns the Secret that storing a sandbox's token would overwrite, or nil if there is none.
// It fails if that Secret does not belong to a Sandbox.
func (c *Cluster) OldToken(ctx context.Context, s *v1alpha1.Sandbox) (*corev1.Secret, error) {
	old := &corev1.Secret{}
	if err := c.Live.Get(ctx, client.ObjectKey{Namespace: s.Namespace, Name: v1alpha1.TokenSecret(s.Name)}, old); err != nil {
		return nil, client.IgnoreNotFound(err)
	} else if owner := metav1.GetControllerOf(old); owner == nil || owner.Kind != "Sandbox" {
		return nil, api.NewError(api.CodeConflict, "cannot store the sandbox's token", "the Secret "+old.Name+" exists and belongs to no sandbox",
			"Remove that Secret, or give the sandbox another name.")
	}
	return old, nil
}

// Discard terminates new VMs whose objects could not all be created. The controller's sweep ends any VM that Discard misses.
func (c *Cluster) Discard(ctx context.Context, placed Placed) {
	ctx = context.WithoutCancel(ctx)
	for _, vm := range placed.Sandboxes {
		if m := c.Fleet.Get(ctx, placed.Node); m.Answers() {
			_, _ = m.Terminate(ctx, vm.ID, api.TerminateRequest{Force: true})
		}
	}
}
