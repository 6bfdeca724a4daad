package controller

import (
	"cmp"
	"context"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// lostRetention is the least time that a lost sandbox's object is kept, so that its user can learn what happened.
const lostRetention = 10 * time.Minute

// sandboxes reconciles Sandboxes. It gives each Sandbox one VM, and reports the VM's state in the status.
type sandboxes struct {
	reconciler
	// failedCommits has the ids of the lost VMs whose last commit has failed within commitRetry.
	failedCommits *sync.Map
}

func (r sandboxes) add(m manager.Manager) error {
	return build(m, "sandbox").For(&v1alpha1.Sandbox{}, onSpecChange()).WatchesRawSource(r.onFleet(func(ctx context.Context, before, now *fleet.Member) (keys []client.ObjectKey) {
		note := func(index, value string) {
			for _, s := range r.Indexed(ctx, index, value) {
				keys = append(keys, client.ObjectKeyFromObject(&s))
			}
		}
		if before.Answers() != now.Answers() || before.Lost() != now.Lost() {
			note(cluster.IndexNode, now.Name)
			return keys
		}
		for _, id := range now.Touched {
			note(cluster.IndexID, id)
		}
		return keys
	})).Complete(r.afterNodesReport(r))
}

func (r sandboxes) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	s := &v1alpha1.Sandbox{}
	if err := r.Get(ctx, request.NamespacedName, s); err != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	if s.DeletionTimestamp != nil {
		return r.release(ctx, s)
	}
	if err := r.PatchSpec(ctx, s, func() { controllerutil.AddFinalizer(s, v1alpha1.Finalizer) }); err != nil {
		return reconcile.Result{}, err
	}
	if cluster.StatusOf(s).ID == "" {
		if err := r.start(ctx, s); err != nil {
			return r.reportResult(ctx, s, &s.Status.Observed, err, func() { s.Status.Phase = v1alpha1.PhasePending })
		}
	}
	// While a lost VM is being replaced, its state is ignored. Its last commit boots it briefly, which would look like a recovery.
	if s.Status.Phase != v1alpha1.PhaseTerminated && (reasonOf(s) != reasonRepending || cluster.MarkedTerminated(s)) {
		if err := r.observe(ctx, s); err != nil {
			return reconcile.Result{}, err
		}
	}
	if s.Status.Phase == string(api.PhaseLost) && s.Spec.OnLoss == v1alpha1.OnLossRepend {
		return r.replaceLost(ctx, s)
	}
	// The gateway sets a TTL on its objects only to tidy up. That must not cut short the time for which a node keeps a lost sandbox.
	if s.Status.Phase == string(api.PhaseLost) && cluster.MadeByGateway(s) {
		if _, _, err := r.Locate(ctx, s); err == nil {
			return reconcile.Result{}, nil
		}
	}
	return r.expire(ctx, s, s.Status, s.Spec.TTLSecondsAfterFinished)
}

// observe updates a sandbox's status from its node's report. A sandbox that was lost with its node recovers when the node answers again.
func (r sandboxes) observe(ctx context.Context, s *v1alpha1.Sandbox) error {
	status := cluster.StatusOf(s)
	status.Conditions = s.Status.Conditions
	m, vm, err := r.Locate(ctx, s)
	ready := cluster.Condition(err)
	switch {
	case err == nil:
		copyVMState(&status, vm, m.Report.Sandboxes[vm.ID].HuskID)
		ready = conditionOf(s, vm)
	case api.HasCode(err, api.CodeSandboxLost):
		status.Phase = string(api.PhaseLost)
	case api.HasCode(err, api.CodeNotFound):
		if status.Phase, ready, err = r.whyGone(ctx, s); err != nil {
			return err
		}
	default:
		status.Phase = cmp.Or(status.Phase, string(api.PhaseReady))
	}
	if status.Phase != string(api.PhaseLost) && status.Phase != v1alpha1.PhaseTerminated {
		status.FinishedAt = nil
	} else {
		status.Husk = ""
		if status.FinishedAt == nil {
			status.FinishedAt = new(metav1.Now().Rfc3339Copy())
		}
	}
	return r.report(ctx, s, &s.Status.Observed, ready, func() { s.Status = status })
}

// copyVMState fills in status from a node's description of the VM.
func copyVMState(status *v1alpha1.SandboxStatus, vm api.Sandbox, huskID string) {
	status.Phase, status.Isolation, status.Revision, status.Husk, status.ExpiresAt = string(vm.Phase), string(vm.Isolation), vm.Revision, huskName(huskID), nil
	if !vm.ExpiresAt.IsZero() {
		status.ExpiresAt = new(metav1.NewTime(vm.ExpiresAt).Rfc3339Copy())
	}
}

// conditionOf returns the Ready condition for a VM that its node has. It leaves out the node's reason, which may quote the guest.
func conditionOf(s *v1alpha1.Sandbox, vm api.Sandbox) metav1.Condition {
	ready := cluster.Condition(nil)
	switch vm.Phase {
	case api.PhaseLost:
		// Keep an earlier condition that says that the last commit has failed.
		if commitFailed := cluster.Condition(notReplaced()); reasonOf(s) == commitFailed.Reason {
			return commitFailed
		}
		return cluster.Condition(cluster.LostWithFiles(s))
	case api.PhasePaused:
		ready = cluster.NotReady(string(api.PhasePaused), "The sandbox is stored on its node's disk, and has no running VM")
	}
	if vm.Reason != "" {
		ready.Message = strings.TrimPrefix(ready.Message+". Its node reports a problem, which `mitos sandbox ls -o json` shows as its reason", ". ")
	}
	return ready
}

// whyGone returns the phase for a VM that its node no longer has: Terminated if the VM was ended on purpose, and Lost if it
// vanished, as when the node's disk is replaced.
func (r sandboxes) whyGone(ctx context.Context, s *v1alpha1.Sandbox) (phase string, _ metav1.Condition, _ error) {
	status := cluster.StatusOf(s)
	m := r.Fleet.Get(ctx, status.Node)
	if err := m.Err(); err != nil {
		return "", metav1.Condition{}, err
	}
	why, err := m.Fate(ctx, status.ID)
	if why == "" && cluster.MarkedTerminated(s) {
		why = "it was terminated"
	} else if why == "" && status.ExpiresAt != nil && time.Since(status.ExpiresAt.Time) > 0 {
		why = "its TTL ran out"
	}
	if why == "" {
		return string(api.PhaseLost), cluster.Condition(cluster.LostForGood("its node no longer has it")), err
	}
	return v1alpha1.PhaseTerminated, cluster.NotReady(v1alpha1.PhaseTerminated, "The VM has ended: "+why), err
}

// expire applies ttlSecondsAfterFinished: it deletes an object whose VM has been gone for that many seconds.
func (r reconciler) expire(ctx context.Context, object client.Object, status v1alpha1.SandboxStatus, seconds *int32) (reconcile.Result, error) {
	if seconds == nil || status.FinishedAt == nil {
		return reconcile.Result{}, nil
	}
	stay := time.Duration(*seconds) * time.Second
	if status.Phase == string(api.PhaseLost) {
		// The node may come back with the VM. Without an object, the VM would then be ended as an orphan.
		if m := r.Fleet.Get(ctx, status.Node); m.Node != nil && !m.Answers() {
			return reconcile.Result{RequeueAfter: lostRetention}, nil
		}
		stay = max(stay, lostRetention)
	}
	if left := stay - time.Since(status.FinishedAt.Time); left > 0 {
		return reconcile.Result{RequeueAfter: left}, nil
	}
	return reconcile.Result{}, r.Remove(ctx, object)
}

// release ends the VM of a deleted Sandbox, and then removes the finalizer. The object stays for as long as the VM cannot be
// ended, as when its last commit fails or its forkd is restarting.
func (r sandboxes) release(ctx context.Context, s *v1alpha1.Sandbox) (reconcile.Result, error) {
	if !controllerutil.ContainsFinalizer(s, v1alpha1.Finalizer) {
		return reconcile.Result{}, nil
	}
	// If another object has taken the VM over, the VM must not be ended.
	if !r.HasCopyUnderID(ctx, s) {
		_, err := r.Terminate(ctx, s, api.TerminateRequest{Force: r.namespaceDeleted(ctx, s.Namespace)})
		if cluster.IgnoreNotFound(err) != nil && !cluster.IsWaiting(err) && !api.HasCode(err, api.CodeSandboxLost) {
			return r.reportResult(ctx, s, &s.Status.Observed, err, func() {})
		}
	}
	return reconcile.Result{}, client.IgnoreNotFound(r.PatchSpec(ctx, s, func() { controllerutil.RemoveFinalizer(s, v1alpha1.Finalizer) }))
}

// namespaceDeleted reports whether a namespace is gone or is being deleted. Its sandboxes then get no last commit:
// their workspaces are deleted with it, and a paused or lost sandbox could get no pod to commit from.
func (r reconciler) namespaceDeleted(ctx context.Context, name string) bool {
	var namespace corev1.Namespace
	err := r.Get(ctx, client.ObjectKey{Name: name}, &namespace)
	return apierrors.IsNotFound(err) || namespace.DeletionTimestamp != nil
}
