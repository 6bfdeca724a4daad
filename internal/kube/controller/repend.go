package controller

// This file implements onLoss: Repend, which replaces a lost VM with a new VM from the pool.

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

const (
	// reasonRepending is stored before the lost VM is ended, so that a controller which takes over midway finishes the replacement.
	reasonRepending = "Repending"
	// commitRetry is the wait after a lost VM's last commit has failed. Each try boots a VM.
	commitRetry = time.Minute
)

func reasonOf(s *v1alpha1.Sandbox) string {
	if ready := meta.FindStatusCondition(s.Status.Conditions, v1alpha1.ConditionReady); ready != nil {
		return ready.Reason
	}
	return ""
}

// replaceLost ends a lost VM with its last commit, and sets the sandbox back to Pending, so that it gets a new VM.
// If that commit fails, the sandbox keeps its old VM's files and is not replaced. If the VM's node is lost, no commit is possible
// and the sandbox is replaced at once. Should that node come back, the old VM is an orphan.
func (r sandboxes) replaceLost(ctx context.Context, s *v1alpha1.Sandbox) (reconcile.Result, error) {
	id, node := s.Status.ID, s.Status.Node
	if _, failed := r.failedCommits.Load(id); failed {
		if _, _, err := r.Locate(ctx, s); err == nil {
			return reconcile.Result{RequeueAfter: commitRetry}, nil
		}
	}
	if err := r.report(ctx, s, &s.Status.Observed, cluster.NotReady(reasonRepending, "The VM "+id+" was lost, and is being replaced"), func() {}); err != nil {
		return reconcile.Result{}, err
	}
	_, err := r.Terminate(ctx, s, api.TerminateRequest{})
	switch {
	case api.HasCode(err, api.CodeUnreachable):
		return reconcile.Result{RequeueAfter: pollInterval}, nil
	case cluster.IgnoreNotFound(err) != nil && !api.HasCode(err, api.CodeSandboxLost):
		r.failedCommits.Store(id, true)
		time.AfterFunc(commitRetry, func() { r.failedCommits.Delete(id) })
		return reconcile.Result{RequeueAfter: commitRetry}, r.report(ctx, s, &s.Status.Observed, cluster.Condition(notReplaced()), func() {})
	}
	// The new VM may go to another node, and must start from the last commit.
	if m := r.Fleet.Get(ctx, node); m.Answers() && s.Spec.WorkspaceRef != nil {
		err := r.BringWorkspace(ctx, client.ObjectKey{Namespace: s.Namespace, Name: s.Spec.WorkspaceRef.Name}, m)
		if cluster.IgnoreNotFound(err) != nil {
			return reconcile.Result{}, err
		}
	}
	message := fmt.Sprintf("The VM %s was lost on %s. A new VM starts from the pool, with what its workspace has committed", id, node)
	return reconcile.Result{RequeueAfter: time.Millisecond}, r.report(ctx, s, &s.Status.Observed, cluster.NotReady("Repended", message), func() {
		s.Status = v1alpha1.SandboxStatus{Observed: s.Status.Observed, Phase: v1alpha1.PhasePending, Repends: s.Status.Repends + 1}
	})
}

// notReplaced is the error for a lost VM whose last commit has failed. It leaves out the node's cause, which may quote the guest.
func notReplaced() error {
	return api.NewError(api.CodeCommitFailed, "the lost VM is not replaced", "its last commit failed, so its files are kept",
		"`mitos sandbox ls -o json` shows the cause as its reason. Mend that, and the commit is tried again. Or boot it with `mitos sandbox resume --discard-memory`.")
}
