package controller

import (
	"cmp"
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

const (
	sweepInterval = 5 * time.Second
	// orphanGrace is how long a VM may lack an object. It leaves time to write a new VM's object, even if another controller has
	// to take over.
	orphanGrace = 30 * time.Second
)

// sweep periodically ends orphans, which are VMs that no Sandbox object refers to. It runs until ctx ends.
func (r reconciler) sweep(ctx context.Context) error {
	for since := map[string]time.Time{}; ; {
		select {
		case <-time.After(sweepInterval):
		case <-ctx.Done():
			return nil
		}
		orphans := map[string]time.Time{}
		for _, m := range r.Fleet.Answering() {
			for id, vm := range m.Report.Sandboxes {
				if vm.Org == "" || r.hasObject(ctx, m, vm.Sandbox) {
					continue
				}
				orphans[id] = cmp.Or(since[id], time.Now())
				if time.Since(orphans[id]) > orphanGrace {
					delete(orphans, id) // if ending it fails, the grace period starts again
					go r.reap(ctx, m, vm.Sandbox)
				}
			}
		}
		since = orphans
		r.sweepHusks(ctx)
	}
}

// sweepHusks removes the husks of nodes that have long had no forkd, since no forkd is there to end them.
// A husk stays for as long as its Sandbox exists, because a forkd may still come back.
func (r reconciler) sweepHusks(ctx context.Context) {
	var pods corev1.PodList
	_ = r.List(ctx, &pods, client.HasLabels{v1alpha1.LabelHusk}, client.UnsafeDisableDeepCopy) // a cache that has started cannot fail
	for _, pod := range pods.Items {
		if pod.DeletionTimestamp != nil || pod.Annotations[v1alpha1.AnnotationNode] == "" || !r.Fleet.Get(ctx, pod.Spec.NodeName).LongWithoutForkd() || r.claimed(ctx, &pod) {
			continue
		}
		if err := r.Remove(ctx, &pod); err != nil {
			r.Log.Warn("cannot remove the husk of a node that has no forkd", "node", pod.Spec.NodeName, "husk", pod.Name, "error", err)
		}
	}
}

// claimed reports whether a husk belongs to a Sandbox. It cannot use status.husk, which is cleared when a sandbox is lost.
// It matches the husk's claim label, or its name: a husk that has no label yet is named after its VM.
func (r reconciler) claimed(ctx context.Context, pod *corev1.Pod) bool {
	return slices.ContainsFunc(r.Indexed(ctx, cluster.IndexNode, pod.Spec.NodeName), func(s v1alpha1.Sandbox) bool {
		return s.Namespace == pod.Namespace && (s.Name == pod.Labels[v1alpha1.LabelClaim] || huskName(cluster.StatusOf(&s).ID) == pod.Name)
	})
}

func (r reconciler) hasObject(ctx context.Context, m *fleet.Member, vm api.Sandbox) bool {
	return slices.ContainsFunc(r.Indexed(ctx, cluster.IndexID, vm.ID), func(s v1alpha1.Sandbox) bool {
		return s.Namespace == vm.Org && cluster.StatusOf(&s).Node == m.Name && s.Status.Phase != v1alpha1.PhaseTerminated
	})
}

// reap ends an orphan. It commits the orphan's workspace first, even if the orphan is lost. That revision neither becomes the head
// nor is pushed. If the commit fails, the orphan stays for the next sweep.
func (r reconciler) reap(ctx context.Context, m *fleet.Member, vm api.Sandbox) {
	id, request := vm.ID, api.TerminateRequest{}
	if r.namespaceDeleted(ctx, vm.Org) {
		request.Force = true
	} else if vm.Workspace != "" {
		request.Message, request.Outputs = cluster.OrphanMessage, []api.Output{}
	}
	_, err := m.Terminate(ctx, id, request)
	if err = cluster.IgnoreNotFound(err); err != nil {
		r.Log.Warn("cannot end an orphan", "node", m.Name, "sandbox", id, "code", api.AsError(err).Code)
	} else {
		r.Log.Info("ended an orphan", "node", m.Name, "sandbox", id)
	}
}
