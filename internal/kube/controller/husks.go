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

// huskName returns the name of a husk's pod, or "" for an empty ID.
func huskName(huskID string) string {
	if huskID == "" {
		return ""
	}
	return huskPrefix + huskID
}

// husks creates the pods that nodes ask for. A husk holds one VMM and exits with it, so a running husk never has to be removed.
type husks struct{ reconciler }

func (r husks) add(m manager.Manager) error {
	isHusk := predicate.NewPredicateFuncs(func(pod client.Object) bool { return pod.GetLabels()[v1alpha1.LabelHusk] == "true" })
	return build(m, "husk").For(&corev1.Pod{}, builder.WithPredicates(isHusk)).
		Watches(&v1alpha1.Sandbox{}, enqueue(func(s client.Object) []client.ObjectKey {
			return keysIn(s.GetNamespace(), s.(*v1alpha1.Sandbox).Status.Husk)
		})).
		WatchesRawSource(r.onFleet(func(_ context.Context, before, now *fleet.Member) (keys []client.ObjectKey) {
			for _, huskID := range changedKeys(before, now, func(m *fleet.Member) map[string]node.HuskRequest { return m.Report.Wants }) {
				for _, m := range []*fleet.Member{before, now} {
					if m.Answers() {
						keys = append(keys, keysIn(m.Report.Wants[huskID].Namespace, huskName(huskID))...)
					}
				}
			}
			for _, id := range now.Touched {
				keys = append(keys, keysIn(now.Report.Sandboxes[id].Org, huskName(now.Report.Sandboxes[id].HuskID))...)
			}
			return keys
		})).Complete(r.afterNodesReport(r))
}

func (r husks) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	huskID, pod := strings.TrimPrefix(request.Name, huskPrefix), &corev1.Pod{}
	var requester *fleet.Member
	for _, m := range r.Fleet.Answering() {
		if m.Report.Wants[huskID].Namespace == request.Namespace {
			requester = m
		}
	}
	err := r.Get(ctx, request.NamespacedName, pod)
	switch {
	case apierrors.IsNotFound(err) && requester != nil:
		return r.create(ctx, requester, huskID)
	case err != nil || pod.DeletionTimestamp != nil || pod.Annotations[v1alpha1.AnnotationNode] == "":
		return reconcile.Result{}, client.IgnoreNotFound(err)
	case pod.Status.Phase == corev1.PodSucceeded || pod.Status.Phase == corev1.PodFailed:
		if requester != nil {
			err = r.refuse(ctx, requester, huskID, "the pod ended before it got its VM: "+pod.Status.Reason+" "+pod.Status.Message)
		}
		return reconcile.Result{}, errors.Join(err, r.Remove(ctx, pod))
	case pod.Status.Phase == corev1.PodRunning:
		return reconcile.Result{}, client.IgnoreNotFound(r.updateRunning(ctx, pod))
	case requester != nil:
		for _, condition := range pod.Status.Conditions {
			if condition.Type == corev1.PodScheduled && condition.Reason == corev1.PodReasonUnschedulable {
				return reconcile.Result{}, r.refuse(ctx, requester, huskID, condition.Message)
			}
		}
		return reconcile.Result{}, nil
	}
	// No node asks for this pending pod. But if it is scheduled it may already run a VMM, which its kubelet has not reported yet.
	if left := 2*jail.MaxHuskWait - time.Since(pod.CreationTimestamp.Time); pod.Spec.NodeName != "" && left > 0 {
		return reconcile.Result{RequeueAfter: left}, nil
	}
	return reconcile.Result{}, r.Remove(ctx, pod)
}

func (r husks) create(ctx context.Context, m *fleet.Member, huskID string) (reconcile.Result, error) {
	// The scheduler learns of forkd's device plugin some seconds after forkd starts. Until then it would refuse the pod, even with room.
	if !m.OffersHusks() {
		return reconcile.Result{RequeueAfter: pollInterval / 4}, nil
	}
	err := r.Add(ctx, huskPod(m, huskID))
	if apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsNotFound(err) {
		err = r.refuse(ctx, m, huskID, err.Error())
	}
	return reconcile.Result{}, client.IgnoreAlreadyExists(err)
}

// refuse tells a node that it will not get the husk that it asked for.
func (r husks) refuse(ctx context.Context, m *fleet.Member, huskID, why string) error {
	defer r.Fleet.Refresh(ctx, m)
	return m.RefuseHusk(ctx, huskID, api.NewError(api.CodeNoCapacity, "no pod for the VM", fmt.Sprintf("%.500s", why),
		"Terminate some sandboxes, raise the namespace's quota, or add a node."))
}

// updateRunning labels a husk with its sandbox's name, and raises its memory request to the memory that its VM does not share.
func (r husks) updateRunning(ctx context.Context, pod *corev1.Pod) error {
	for _, s := range r.Indexed(ctx, cluster.IndexHusk, pod.Name) {
		m := r.Fleet.Get(ctx, s.Status.Node)
		if s.Namespace != pod.Namespace || !m.Answers() {
			continue
		}
		before := pod.DeepCopy()
		metav1.SetMetaDataLabel(&pod.ObjectMeta, v1alpha1.LabelClaim, s.Name)
		if before.Labels[v1alpha1.LabelClaim] != s.Name {
			return r.Patch(ctx, pod, client.MergeFrom(before))
		}
		resources := pod.Spec.Containers[0].Resources
		if owned := min(m.Report.Sandboxes[s.Status.ID].UniqueMemory, resources.Limits.Memory().Value()-1); owned > resources.Requests.Memory().Value() {
			resources.Requests[corev1.ResourceMemory] = *resource.NewQuantity(owned, resource.BinarySI)
			// Kubernetes before 1.33 has no resize subresource, and a quota may refuse the change. The node's own admission still
			// counts the memory.
			if err := r.SubResource("resize").Patch(ctx, pod, client.StrategicMergeFrom(before)); !apierrors.IsForbidden(err) {
				return err
			}
		}
	}
	return nil
}
