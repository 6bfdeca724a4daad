package controller

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/vmm/jail"
)

const huskPrefix = "husk-"

// huskName returns that of a cell's pod, or nothing for no cell.
func huskName(cell string) string {
	if cell == "" {
		return ""
	}
	return huskPrefix + cell
}

// husks makes the pods that nodes want. A husk holds one VMM and ends with it, so what has ended is all that needs removing.
type husks struct{ reconciler }

func (r husks) add(m manager.Manager) error {
	isHusk := predicate.NewPredicateFuncs(func(pod client.Object) bool { return pod.GetLabels()[v1alpha1.LabelHusk] == "true" })
	return build(m, "husk").For(&corev1.Pod{}, builder.WithPredicates(isHusk)).
		Watches(&v1alpha1.Sandbox{}, enqueue(func(s client.Object) []client.ObjectKey {
			return keysIn(s.GetNamespace(), s.(*v1alpha1.Sandbox).Status.Husk)
		})).
		WatchesRawSource(r.onFleet(func(_ context.Context, before, now *fleet.Member) (keys []client.ObjectKey) {
			for _, cell := range differing(before, now, func(m *fleet.Member) map[string]node.Want { return m.Holds.Wants }) {
				for _, m := range []*fleet.Member{before, now} {
					if m.Answers() {
						keys = append(keys, keysIn(m.Holds.Wants[cell].Namespace, huskName(cell))...)
					}
				}
			}
			for _, id := range now.Touched {
				keys = append(keys, keysIn(now.Holds.Sandboxes[id].Org, huskName(now.Holds.Sandboxes[id].HuskID))...)
			}
			return keys
		})).Complete(r.informed(r))
}

func (r husks) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	cell, pod := strings.TrimPrefix(request.Name, huskPrefix), &corev1.Pod{}
	var wanting *fleet.Member
	for _, m := range r.Fleet.Answering() {
		if m.Holds.Wants[cell].Namespace == request.Namespace {
			wanting = m
		}
	}
	err := r.Get(ctx, request.NamespacedName, pod)
	switch {
	case apierrors.IsNotFound(err) && wanting != nil:
		return r.create(ctx, wanting, cell)
	case err != nil || pod.DeletionTimestamp != nil || pod.Annotations[v1alpha1.AnnotationNode] == "":
		return reconcile.Result{}, client.IgnoreNotFound(err)
	case pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed:
		if wanting != nil {
			err = r.refuse(ctx, wanting, cell, "it ended before it got its VM: "+pod.Status.Reason+" "+pod.Status.Message)
		}
		return reconcile.Result{}, errors.Join(err, r.Remove(ctx, pod))
	case pod.Status.Phase == corev1.PodRunning:
		return reconcile.Result{}, client.IgnoreNotFound(r.describe(ctx, pod))
	case wanting != nil:
		for _, condition := range pod.Status.Conditions {
			if condition.Type == corev1.PodScheduled && condition.Reason == corev1.PodReasonUnschedulable {
				return reconcile.Result{}, r.refuse(ctx, wanting, cell, condition.Message)
			}
		}
		return reconcile.Result{}, nil
	}
	// One that has a node may have become its VMM already, and its kubelet not have said so yet.
	if left := 2*jail.MaxHuskWait - time.Since(pod.CreationTimestamp.Time); pod.Spec.NodeName != "" && left > 0 {
		return reconcile.Result{RequeueAfter: left}, nil
	}
	return reconcile.Result{}, r.Remove(ctx, pod)
}

func (r husks) create(ctx context.Context, m *fleet.Member, cell string) (reconcile.Result, error) {
	// For some seconds after forkd has started, the scheduler would refuse it for no lack of room.
	if !m.OffersHusks() {
		return reconcile.Result{RequeueAfter: patience / 4}, nil
	}
	err := r.Add(ctx, huskPod(m, cell))
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsNotFound(err) {
		err = r.refuse(ctx, m, cell, err.Error())
	}
	return reconcile.Result{}, client.IgnoreAlreadyExists(err)
}

func (r husks) refuse(ctx context.Context, m *fleet.Member, cell, why string) error {
	defer r.Fleet.Refresh(ctx, m)
	return m.RefuseHusk(ctx, cell, api.NewError(api.CodeNoCapacity, "no pod for the VM", fmt.Sprintf("%.500s", why), "Terminate some sandboxes, raise the namespace's quota, or add a node."))
}

// describe labels a husk with its claim, and has its request follow the memory that its VM has made its own.
func (r husks) describe(ctx context.Context, pod *corev1.Pod) error {
	for _, s := range r.Indexed(ctx, cluster.IndexHusk, pod.Name) {
		m := r.Fleet.Get(ctx, s.Status.Node)
		if s.Namespace != pod.Namespace || !m.Answers() {
			continue
		}
		before := pod.DeepCopy()
		if metav1.SetMetaDataLabel(&pod.ObjectMeta, v1alpha1.LabelClaim, s.Name); before.Labels[v1alpha1.LabelClaim] != s.Name {
			return r.Patch(ctx, pod, client.MergeFrom(before))
		}
		resources := pod.Spec.Containers[0].Resources
		if owned := min(m.Holds.Sandboxes[s.Status.ID].UniqueMemory, resources.Limits.Memory().Value()-1); owned > resources.Requests.Memory().Value() {
			resources.Requests[corev1.ResourceMemory] = *resource.NewQuantity(owned, resource.BinarySI)
			// A cluster before 1.33 has no such subresource, and a quota may refuse. The node's own admission still counts the memory.
			if err := r.SubResource("resize").Patch(ctx, pod, client.StrategicMergeFrom(before)); !apierrors.IsForbidden(err) {
				return err
			}
		}
	}
	return nil
}
