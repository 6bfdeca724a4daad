package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/span"
	"mitos.run/mitos/internal/store"
)

// The indexes of sandboxes.
const (
	IndexID      = "id"
	IndexNode    = "node"
	IndexHusk    = "husk"
	IndexRequest = "request"
)

// IndexSandboxes adds them to a cache.
func IndexSandboxes(ctx context.Context, indexer client.FieldIndexer) (err error) {
	for name, value := range map[string]func(*v1alpha1.Sandbox) string{
		IndexID:      func(s *v1alpha1.Sandbox) string { return StatusOf(s).ID },
		IndexNode:    func(s *v1alpha1.Sandbox) string { return StatusOf(s).Node },
		IndexHusk:    func(s *v1alpha1.Sandbox) string { return s.Status.Husk },
		IndexRequest: func(s *v1alpha1.Sandbox) string { return s.Labels[v1alpha1.LabelRequest] },
	} {
		err = errors.Join(err, indexer.IndexField(ctx, &v1alpha1.Sandbox{}, name, func(object client.Object) []string {
			if found := value(object.(*v1alpha1.Sandbox)); found != "" {
				return []string{found}
			}
			return nil
		}))
	}
	return err
}

// Indexed returns the sandboxes that have a value in an index. They are the cache's own, and must not be changed.
func (c *Cluster) Indexed(ctx context.Context, index, value string) []v1alpha1.Sandbox {
	var found v1alpha1.SandboxList
	_ = c.List(ctx, &found, client.MatchingFields{index: value}, client.UnsafeDisableDeepCopy) // a cache that has started cannot fail
	return found.Items
}

// StatusOf returns a sandbox's status, or until that is written, the one that it was made with.
// Whoever can create an object can forge that, so a VM is only ever taken for its own after a look at the VM's org.
func StatusOf(s *v1alpha1.Sandbox) v1alpha1.SandboxStatus {
	status := s.Status
	if origin := s.Annotations[v1alpha1.AnnotationOrigin]; status.Phase == "" && origin != "" {
		status = v1alpha1.SandboxStatus{}
		_ = json.Unmarshal([]byte(origin), &status) // it is then like any new object
	}
	return status
}

// StatusAt returns the first status of one of the VMs.
func (p Placed) StatusAt(i int) v1alpha1.SandboxStatus {
	return v1alpha1.SandboxStatus{ID: p.Sandboxes[i].ID, Node: p.Node, Parent: p.Parent, MovedBytes: p.Moved}
}

// LabelWithPool records whose terms a sandbox and its forks are under, if any pool's.
func LabelWithPool(s *v1alpha1.Sandbox, pool string) {
	if pool != "" {
		metav1.SetMetaDataLabel(&s.ObjectMeta, v1alpha1.LabelPool, pool)
	}
}

// Reach returns the member that has a sandbox's VM, and a recent description of that.
func (c *Cluster) Reach(ctx context.Context, s *v1alpha1.Sandbox) (*fleet.Member, api.Sandbox, error) {
	status := StatusOf(s)
	if status.Phase == v1alpha1.PhaseTerminated {
		return nil, api.Sandbox{}, service.NoSandbox(s.Name)
	} else if status.ID == "" {
		return nil, api.Sandbox{}, Waiting(fmt.Sprintf("the sandbox %q", s.Name), "it has no VM yet")
	}
	m := c.Fleet.Get(ctx, status.Node)
	if m.Lost() {
		return nil, api.Sandbox{}, Lost(fmt.Sprintf("its node %s is lost", m.Name))
	} else if err := m.Err(); err != nil {
		return nil, api.Sandbox{}, err
	}
	resident, reported := m.Holds.Sandboxes[status.ID]
	var err error
	if !reported {
		resident.Sandbox, err = m.Get(ctx, status.ID)
	}
	switch {
	case err == nil && resident.Org == s.Namespace:
		return m, resident.Sandbox, nil
	case IgnoreNotFound(err) != nil:
		return nil, api.Sandbox{}, err
	case status.Phase == string(api.PhaseLost):
		return nil, api.Sandbox{}, Lost("its node no longer has it")
	}
	return nil, api.Sandbox{}, service.NoSandbox(s.Name)
}

// Lost is the error for a sandbox whose VM has ended by itself.
func Lost(cause string) *api.Error {
	return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", cause, "Create a new sandbox. A claim with onLoss: Repend gets one by itself.")
}

// Enroll creates an object, with the Secret of its token, for each new VM. shape names the one for a VM, and gives it its spec.
// An object that exists already, for the same VM, is kept.
func (c *Cluster) Enroll(ctx context.Context, placed Placed, shape func(i int, s *v1alpha1.Sandbox)) (err error) {
	ctx, end := span.Begin(ctx, "objects")
	defer end(&err)
	order := make([]int, len(placed.Sandboxes))
	for i := range order {
		order[i] = i
	}
	return Explain(store.Each(ctx, order, func(ctx context.Context, i int) error {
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
	}))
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

// Terminate ends a sandbox's VM, and makes its last commit count. It leaves the object.
func (c *Cluster) Terminate(ctx context.Context, s *v1alpha1.Sandbox, request api.TerminateRequest) (api.Commit, error) {
	m, vm, err := c.Reach(ctx, s)
	if err != nil {
		return api.Commit{}, err
	}
	done, err := m.Terminate(c.ActIn(ctx, s.Namespace), vm.ID, request)
	c.Settle(ctx, m, &done)
	return done, err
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
