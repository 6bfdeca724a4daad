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

// enrollers is how many objects of one fork are written at once.
const enrollers = 16

// Enroll creates an object, with the Secret of its token, for each new VM. shape names the one for a VM, and gives it its spec.
// An object that exists already, for the same VM, is kept.
func (c *Cluster) Enroll(ctx context.Context, placed Placed, shape func(i int, s *v1alpha1.Sandbox)) (err error) {
	ctx, end := span.Begin(ctx, "objects")
	defer end(&err)
	writes, ctx := errgroup.WithContext(ctx)
	writes.SetLimit(enrollers)
	for i := range placed.Sandboxes {
		writes.Go(func() error { return c.enrollOne(ctx, placed, i, shape) })
	}
	return Explain(writes.Wait())
}

func (c *Cluster) enrollOne(ctx context.Context, placed Placed, i int, shape func(int, *v1alpha1.Sandbox)) error {
	vm := placed.Sandboxes[i]
	origin, _ := json.Marshal(placed.StatusAt(i))
	s := &v1alpha1.Sandbox{ObjectMeta: metav1.ObjectMeta{
		Namespace: vm.Org, Name: vm.ID, Finalizers: []string{v1alpha1.Finalizer},
		Labels: map[string]string{}, Annotations: map[string]string{v1alpha1.AnnotationOrigin: string(origin)},
	}}
	shape(i, s)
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

// KeepToken puts a sandbox's token into its Secret. It replaces one of an earlier sandbox of that name, and no other.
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

// OldToken returns the Secret that a sandbox's token would replace, if there is one. It refuses one that is no sandbox's.
func (c *Cluster) OldToken(ctx context.Context, s *v1alpha1.Sandbox) (*corev1.Secret, error) {
	old := &corev1.Secret{}
	if err := c.Live.Get(ctx, client.ObjectKey{Namespace: s.Namespace, Name: v1alpha1.TokenSecret(s.Name)}, old); err != nil {
		return nil, client.IgnoreNotFound(err)
	} else if owner := metav1.GetControllerOf(old); owner == nil || owner.Kind != "Sandbox" {
		return nil, api.NewError(api.CodeConflict, "cannot store the sandbox's token", "the Secret "+old.Name+" is somebody else's", "Remove it, or choose another name.")
	}
	return old, nil
}

// Discard ends new VMs whose objects could not all be made. The sweep sees to any that this misses.
func (c *Cluster) Discard(ctx context.Context, placed Placed) {
	ctx = context.WithoutCancel(ctx)
	for _, vm := range placed.Sandboxes {
		if m := c.Fleet.Get(ctx, placed.Node); m.Answers() {
			_, _ = m.Terminate(ctx, vm.ID, api.TerminateRequest{Force: true})
		}
	}
}
