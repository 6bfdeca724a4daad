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

// start gives a sandbox its VM. A controller that dies meanwhile leaves the node's name, where the same key then finds the same VM.
func (r sandboxes) start(ctx context.Context, s *v1alpha1.Sandbox) (err error) {
	attempt := cluster.Attempt{Key: fmt.Sprint(s.UID, "/", s.Status.Repends), First: s.Status.Node, Before: func(node string) error {
		return r.Note(ctx, s, func() { s.Status.Phase, s.Status.Node = v1alpha1.PhasePending, node })
	}}
	place, operation := r.claim, telemetry.Claim
	if s.Spec.Source.FromSandbox != nil {
		place, operation = r.fork, telemetry.Fork
	}
	ctx, end := r.trace(ctx, s, operation)
	defer end(&err)
	// Or each try would use up a VM.
	if _, err := r.OldToken(ctx, s); err != nil {
		return err
	}
	placed, err := place(ctx, s, attempt)
	if err != nil {
		if !api.HasCode(err, api.CodeUnreachable) && ctx.Err() == nil {
			_ = r.Note(ctx, s, func() { s.Status.Node = "" }) // otherwise the next try merely begins there
		}
		return err
	}
	if err := r.KeepToken(ctx, s, placed.Sandboxes[0].Token); err != nil {
		return err
	}
	if err := r.Amend(ctx, s, func() { cluster.LabelWithPool(s, placed.Pool) }); err != nil {
		return err
	}
	status := placed.StatusAt(0)
	status.Observed, status.Phase, status.Repends = s.Status.Observed, v1alpha1.PhasePending, s.Status.Repends
	return r.Note(ctx, s, func() { s.Status = status })
}

// trace makes one trace of all tries at an object. Its id is the UID of what the user applied, such as the claim.
func (r reconciler) trace(ctx context.Context, object client.Object, operation telemetry.Operation) (context.Context, span.End) {
	uid := object.GetUID()
	if owner := metav1.GetControllerOf(object); owner != nil && operation == telemetry.Claim {
		uid = owner.UID
	}
	ctx, end := r.Telemetry.Trace(telemetry.About(ctx, string(uid)), operation)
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
	// The snapshot of its workspace's head holds secrets, so it gets the files alone.
	if api.HasCode(err, api.CodeSecretInheritanceDenied) && s.Spec.Source.FromCheckpoint == nil {
		request.DiscardMemory = true
		return r.Start(ctx, s.Namespace, s.Spec.Source, head, request, attempt)
	}
	return placed, err
}

// fork leaves the first child to its caller.
func (r sandboxes) fork(ctx context.Context, s *v1alpha1.Sandbox, attempt cluster.Attempt) (cluster.Placed, error) {
	var siblings []string
	for i := 1; s.Spec.Replicas != nil && i < int(*s.Spec.Replicas); i++ {
		siblings = append(siblings, fmt.Sprint(s.Name, "-", i))
	}
	spec := s.Spec
	spec.Replicas = nil
	placed, err := r.forkInto(ctx, s, spec, siblings, 1, attempt)
	if err == nil && spec.TTLSeconds > 0 {
		m := r.Fleet.Get(ctx, placed.Node)
		for _, child := range placed.Sandboxes {
			if err = cmp.Or(err, m.Err()); err == nil {
				_, err = m.SetTTL(ctx, child.ID, spec.TTLSeconds)
			}
		}
	}
	return placed, err
}

// forkInto makes children of one instant: first some that get no object, and then one for each name, which owner owns.
func (r reconciler) forkInto(ctx context.Context, owner client.Object, spec v1alpha1.SandboxSpec, names []string, unnamed int, attempt cluster.Attempt) (placed cluster.Placed, _ error) {
	parent, err := r.sourceOf(ctx, client.ObjectKey{Namespace: owner.GetNamespace(), Name: spec.Source.FromSandbox.Name})
	if err != nil {
		return placed, err
	}
	made := map[string]bool{}
	for _, name := range names {
		var other v1alpha1.Sandbox
		if made[name] = r.Get(ctx, client.ObjectKey{Namespace: owner.GetNamespace(), Name: name}, &other) == nil; !made[name] {
			err = cmp.Or(err, api.CheckName(name))
		} else if attempt.First = cluster.StatusOf(&other).Node; !metav1.IsControlledBy(&other, owner) {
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
	// After a crash, some have their objects already, and perhaps not their tokens.
	owed := placed
	var unkept error
	owed.Sandboxes = nil
	for _, vm := range placed.Sandboxes {
		known := slices.DeleteFunc(r.Indexed(ctx, cluster.IndexID, vm.ID), func(s v1alpha1.Sandbox) bool { return !metav1.IsControlledBy(&s, owner) })
		if len(known) == 0 {
			owed.Sandboxes = append(owed.Sandboxes, vm)
		} else {
			// A refusal must not keep the others from their objects, or they would be swept.
			unkept = cmp.Or(unkept, r.KeepToken(ctx, &known[0], vm.Token))
		}
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return made[name] })
	if len(owed.Sandboxes) < unnamed+len(names) {
		return placed, cluster.Lost("a child ended before its object was made")
	}
	placed.Sandboxes, owed.Sandboxes = owed.Sandboxes, owed.Sandboxes[unnamed:][:len(names)]
	err = r.Enroll(ctx, owed, func(i int, child *v1alpha1.Sandbox) {
		child.Name, child.Spec = names[i], spec
		_ = controllerutil.SetControllerReference(owner, child, r.Scheme()) // a new object has no other owner
	})
	return placed, cmp.Or(err, unkept)
}

// sourceOf takes the name of a sandbox, or of a claim, whose sandbox has the same.
func (r reconciler) sourceOf(ctx context.Context, key client.ObjectKey) (*v1alpha1.Sandbox, error) {
	parent := &v1alpha1.Sandbox{}
	err := r.Get(ctx, key, parent)
	if apierrors.IsNotFound(err) {
		err = cluster.Waiting(fmt.Sprintf("the sandbox %q", key.Name), "the namespace has no sandbox of that name")
	}
	return parent, err
}
