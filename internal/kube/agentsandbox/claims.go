package agentsandbox

import (
	"context"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/cluster"
)

// claims reconciles upstream SandboxClaims. It gives each claim an upstream Sandbox, made from the template of the claim's warm pool.
type claims struct{ reconciler }

func (r claims) add(m manager.Manager) error {
	return build(m, "claim", &extensions.SandboxClaim{}).Owns(&agents.Sandbox{}).Complete(r)
}

func (r claims) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	claim, s := &extensions.SandboxClaim{}, &agents.Sandbox{}
	if err := r.Get(ctx, request.NamespacedName, claim); err != nil || claim.DeletionTimestamp != nil {
		return reconcile.Result{}, client.IgnoreNotFound(err)
	}
	err := r.Get(ctx, request.NamespacedName, s)
	own, deadline := err == nil && metav1.IsControlledBy(s, claim), expiry(claim)
	var refusal *metav1.Condition
	switch bound := claim.Status.SandboxStatus.Name; {
	case bound != "" && bound != claim.Name || own && hasPod(s):
		// Upstream's own controller has already served this claim.
		return reconcile.Result{}, nil
	case client.IgnoreNotFound(err) != nil:
		return reconcile.Result{}, err
	case passed(deadline):
		return reconcile.Result{}, r.expire(ctx, claim, s, own)
	case own:
		err = r.PatchStatus(ctx, claim, func() { copyStatus(claim, s) })
		return requeue(expiry(claim), false), client.IgnoreNotFound(err)
	case err == nil:
		refusal = refuse(cluster.Waiting("its name to be free", "another Sandbox has that name"))
	default:
		refusal = r.resolve(ctx, claim)
	}
	if refusal == nil {
		return requeue(deadline, false), nil
	}
	return requeue(deadline, true), client.IgnoreNotFound(r.PatchStatus(ctx, claim, func() {
		claim.Status.SandboxStatus.Name = ""
		set(&claim.Status.Conditions, claim.Generation, *refusal)
	}))
}

func refuse(err error) *metav1.Condition { return new(withUpstreamReason(cluster.Condition(err))) }

// resolve creates a claim's Sandbox. If it cannot, it returns the Ready condition that says why.
func (r claims) resolve(ctx context.Context, claim *extensions.SandboxClaim) *metav1.Condition {
	w, t := &extensions.SandboxWarmPool{}, &extensions.SandboxTemplate{}
	if err := api.CheckName(claim.Name); err != nil {
		return refuse(err)
	} else if refusal := r.need(ctx, keyInNamespaceOf(claim, claim.Spec.WarmPoolRef.Name), w, "WarmPool"); refusal != nil {
		return refusal
	} else if refusal := r.need(ctx, keyInNamespaceOf(claim, w.Spec.TemplateRef.Name), t, "Template"); refusal != nil {
		return refusal
	}
	s := &agents.Sandbox{ObjectMeta: cluster.Meta(client.ObjectKeyFromObject(claim)), Spec: agents.SandboxSpec{SandboxBlueprint: t.Spec.SandboxBlueprint}}
	s.Annotations = map[string]string{agents.SandboxTemplateRefAnnotation: t.Name, annotationWarmPool: w.Name}
	if refusal := inject(&s.Spec.SandboxBlueprint, claim.Spec, t.Spec); refusal != nil {
		return refusal
	}
	err := controllerutil.SetControllerReference(claim, s, r.Scheme())
	if err == nil {
		err = r.Add(ctx, s)
	}
	if err != nil {
		return refuse(err)
	}
	return nil
}

// need reads an object that a claim depends on, or returns the condition that says why it cannot.
// It checks with the API server before it reports the object missing, because upstream's clients give up on that reason.
func (r claims) need(ctx context.Context, key client.ObjectKey, into client.Object, kind string) *metav1.Condition {
	if r.Get(ctx, key, into) == nil {
		return nil
	}
	err := r.Live.Get(ctx, key, into)
	if apierrors.IsNotFound(err) {
		return new(cluster.NotReady(kind+"NotFound", fmt.Sprintf("The namespace has no Sandbox%s %q. Create it, or refer to a different one.", kind, key.Name)))
	} else if err != nil {
		return refuse(err)
	}
	r.AwaitCache(ctx, into)
	return nil
}

func copyStatus(claim *extensions.SandboxClaim, s *agents.Sandbox) {
	ready := cluster.NotReady(agents.SandboxReasonDependenciesNotReady, "Its Sandbox is being made")
	if found := meta.FindStatusCondition(s.Status.Conditions, conditionReady); found != nil {
		ready = *found
	}
	ignored := ignoredIn(s.Status.Conditions)
	if len(claim.Spec.Env) > 0 {
		ignored = append(ignored, "the claim's spec.env"+lateVariableNote)
	}
	if extra := claim.Spec.AdditionalPodMetadata; len(extra.Labels)+len(extra.Annotations) > 0 {
		ignored = append(ignored, "the claim's spec.additionalPodMetadata")
	}
	claim.Status.SandboxStatus.Name = s.Name
	set(&claim.Status.Conditions, claim.Generation, ready, honoured(ignored))
	if finished := meta.FindStatusCondition(s.Status.Conditions, conditionFinished); finished != nil {
		set(&claim.Status.Conditions, claim.Generation, *finished)
	} else {
		meta.RemoveStatusCondition(&claim.Status.Conditions, conditionFinished)
	}
}

// expiry returns when a claim expires, or nil if no such time is known yet.
func expiry(claim *extensions.SandboxClaim) *metav1.Time {
	life := claim.Spec.Lifecycle
	if life == nil {
		return nil
	}
	finished := meta.FindStatusCondition(claim.Status.Conditions, conditionFinished)
	if life.TTLSecondsAfterFinished != nil && finished != nil && finished.Status == metav1.ConditionTrue {
		at := metav1.NewTime(finished.LastTransitionTime.Add(time.Duration(*life.TTLSecondsAfterFinished) * time.Second))
		if life.ShutdownTime == nil || at.Before(life.ShutdownTime) {
			return &at
		}
	}
	return life.ShutdownTime
}

func (r claims) expire(ctx context.Context, claim *extensions.SandboxClaim, s *agents.Sandbox, own bool) error {
	switch policy := claim.Spec.Lifecycle.ShutdownPolicy; {
	case policy == extensions.ShutdownPolicyDelete:
		return r.Remove(ctx, claim)
	case policy == extensions.ShutdownPolicyDeleteForeground:
		return client.IgnoreNotFound(r.Delete(ctx, claim, client.Preconditions{UID: &claim.UID}, client.PropagationPolicy(metav1.DeletePropagationForeground)))
	case own:
		if err := r.Remove(ctx, s); err != nil {
			return err
		}
	}
	return client.IgnoreNotFound(r.PatchStatus(ctx, claim, func() {
		claim.Status.SandboxStatus.Name = ""
		set(&claim.Status.Conditions, claim.Generation, cluster.NotReady(extensions.ClaimExpiredReason, "It has expired, and its Sandbox is deleted"))
	}))
}
