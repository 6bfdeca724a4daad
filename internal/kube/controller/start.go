package controller

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/telemetry/span"
)

// start gives a sandbox its VM. The node's name is recorded before the node is asked, so that after a crash the next controller
// sends the same idempotency key to the same node, and gets the same VM.
func (r sandboxes) start(ctx context.Context, s *v1alpha1.Sandbox) (err error) {
	attempt := cluster.Attempt{Key: fmt.Sprint(s.UID, "/", s.Status.Repends), First: s.Status.Node, Before: func(node string) error {
		return r.PatchStatus(ctx, s, func() { s.Status.Phase, s.Status.Node = v1alpha1.PhasePending, node })
	}}
	place, operation := r.claim, telemetry.Claim
	if s.Spec.Source.FromSandbox != nil {
		place, operation = r.fork, telemetry.Fork
	}
	ctx, end := r.trace(ctx, s, operation)
	defer end(&err)
	// Check that the token can be stored before creating a VM. Otherwise each retry would use up a VM.
	if _, err := r.OldToken(ctx, s); err != nil {
		return err
	}
	placed, err := place(ctx, s, attempt)
	if err != nil {
		if !api.HasCode(err, api.CodeUnreachable) && ctx.Err() == nil {
			_ = r.PatchStatus(ctx, s, func() { s.Status.Node = "" }) // if this fails, the next try merely starts with that node
		}
		return err
	}
	if err := r.KeepToken(ctx, s, placed.Sandboxes[0].Token); err != nil {
		return err
	}
	if err := r.PatchSpec(ctx, s, func() { cluster.LabelWithPool(s, placed.Pool) }); err != nil {
		return err
	}
	status := placed.StatusAt(0)
	status.Observed, status.Phase, status.Repends = s.Status.Observed, v1alpha1.PhasePending, s.Status.Repends
	return r.PatchStatus(ctx, s, func() { s.Status = status })
}

// trace puts all attempts at an object into one trace. The trace's ID is the UID of the object that the user applied, such as the claim.
func (r reconciler) trace(ctx context.Context, object client.Object, operation telemetry.Operation) (context.Context, span.End) {
	uid := object.GetUID()
	if owner := metav1.GetControllerOf(object); owner != nil && operation == telemetry.Claim {
		uid = owner.UID
	}
	ctx, end := r.Telemetry.Trace(telemetry.WithTraceID(ctx, string(uid)), operation)
	span.Note(ctx, "object", client.ObjectKeyFromObject(object).String())
	return ctx, func(err *error) { end(new(cluster.Explain(*err))) }
}

func (r sandboxes) claim(ctx context.Context, s *v1alpha1.Sandbox, attempt cluster.Attempt) (cluster.Placed, error) {
	request, err := r.RequestOf(ctx, s)
	if err != nil {
		return cluster.Placed{}, err
	}
	head, err := r.HeadFor(ctx, request)
	if err != nil {
		return cluster.Placed{}, err
	}
	placed, err := r.Start(ctx, s.Namespace, s.Spec.Source, head, request, attempt)
	// The snapshot of the workspace's head holds secrets that this sandbox may not inherit, so start with the files only.
	if api.HasCode(err, api.CodeSecretInheritanceDenied) && s.Spec.Source.FromCheckpoint == nil {
		request.DiscardMemory = true
		return r.Start(ctx, s.Namespace, s.Spec.Source, head, request, attempt)
	}
	return placed, err
}

// fork creates the VMs of a Sandbox whose source is another sandbox, and the objects of its siblings. The first VM belongs to s
// itself, and the caller records it.
func (r sandboxes) fork(ctx context.Context, s *v1alpha1.Sandbox, attempt cluster.Attempt) (cluster.Placed, error) {
	var siblings []string
	for i := 1; s.Spec.Replicas != nil && i < int(*s.Spec.Replicas); i++ {
		siblings = append(siblings, fmt.Sprint(s.Name, "-", i))
	}
	spec := s.Spec
	spec.Replicas = nil
	placed, err := r.forkInto(ctx, s, spec, siblings, 1, attempt)
	if err != nil || spec.TTLSeconds <= 0 {
		return placed, err
	}
	m := r.Fleet.Get(ctx, placed.Node)
	if err := m.Err(); err != nil {
		return placed, err
	}
	for _, child := range placed.Sandboxes {
		if _, err := m.SetTTL(ctx, child.ID, spec.TTLSeconds); err != nil {
			return placed, err
		}
	}
	return placed, nil
}

// forkInto forks the spec's source once, into unnamed+len(names) children. The first unnamed children get no object.
// Each of the others gets a Sandbox object with one of the names, owned by owner.
func (r reconciler) forkInto(ctx context.Context, owner client.Object, spec v1alpha1.SandboxSpec, names []string, unnamed int, attempt cluster.Attempt) (placed cluster.Placed, _ error) {
	parent, err := r.sourceOf(ctx, client.ObjectKey{Namespace: owner.GetNamespace(), Name: spec.Source.FromSandbox.Name})
	if err != nil {
		return placed, err
	}
	made := map[string]bool{}
	for _, name := range names {
		var other v1alpha1.Sandbox
		made[name] = r.Get(ctx, client.ObjectKey{Namespace: owner.GetNamespace(), Name: name}, &other) == nil
		if !made[name] {
			err = cmp.Or(err, api.CheckName(name))
			continue
		}
		attempt.First = cluster.StatusOf(&other).Node
		if !metav1.IsControlledBy(&other, owner) {
			return placed, cluster.Waiting("the name "+name, "another sandbox has it")
		}
	}
	if err == nil {
		request := api.ForkRequest{Replicas: new(unnamed + len(names)), AllowSecretInheritance: spec.AllowSecretInheritance}
		placed, err = r.Fork(r.ActIn(ctx, owner.GetNamespace()), parent, request, attempt)
	}
	if err != nil {
		return placed, err
	}
	// After a crash, some children already have their objects, though perhaps not their tokens.
	withoutObject := placed
	var tokenErr error
	withoutObject.Sandboxes = nil
	for _, vm := range placed.Sandboxes {
		known := slices.DeleteFunc(r.Indexed(ctx, cluster.IndexID, vm.ID), func(s v1alpha1.Sandbox) bool { return !metav1.IsControlledBy(&s, owner) })
		if len(known) == 0 {
			withoutObject.Sandboxes = append(withoutObject.Sandboxes, vm)
		} else {
			// Carry on after a failure: children that are left without objects would be ended as orphans.
			tokenErr = cmp.Or(tokenErr, r.KeepToken(ctx, &known[0], vm.Token))
		}
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return made[name] })
	if len(withoutObject.Sandboxes) < unnamed+len(names) {
		return placed, cluster.LostForGood("a child ended before its object was made")
	}
	placed.Sandboxes, withoutObject.Sandboxes = withoutObject.Sandboxes, withoutObject.Sandboxes[unnamed:][:len(names)]
	err = r.CreateObjects(ctx, withoutObject, func(i int, child *v1alpha1.Sandbox) {
		child.Name, child.Spec = names[i], spec
		_ = controllerutil.SetControllerReference(owner, child, r.Scheme()) // a new object has no other owner
	})
	return placed, cmp.Or(err, tokenErr)
}

// sourceOf returns the sandbox to fork. The key may name a sandbox or a claim, since a claim's sandbox has the claim's name.
func (r reconciler) sourceOf(ctx context.Context, key client.ObjectKey) (*v1alpha1.Sandbox, error) {
	parent := &v1alpha1.Sandbox{}
	err := r.Get(ctx, key, parent)
	if apierrors.IsNotFound(err) {
		err = cluster.Waiting(fmt.Sprintf("the sandbox %q", key.Name), "the namespace has no sandbox of that name")
	}
	return parent, err
}
