package agentsandbox

import (
	"cmp"
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

const (
	conditionReady     = string(agents.SandboxConditionReady)
	conditionSuspended = string(agents.SandboxConditionSuspended)
	conditionFinished  = string(agents.SandboxConditionFinished)
	// conditionHonoured is False if any field of the spec has no effect. Its message then lists those fields.
	conditionHonoured = "FieldsHonoured"

	ignoredPrefix = "These have no effect in a microVM: "
)

// reasons maps our conditions' reasons to upstream's, which tell its clients when to stop waiting. Any other reason is kept as it is.
var reasons = map[string]string{
	v1alpha1.ConditionReady:  agents.SandboxReasonDependenciesReady,
	cluster.ReasonWaiting:    agents.SandboxReasonDependenciesNotReady,
	v1alpha1.PhaseTerminated: agents.SandboxReasonPodSucceeded,
	"SandboxLost":            agents.SandboxReasonPodFailed,
	"BuildFailed":            agents.SandboxReasonPodFailed,
	"InvalidInput":           agents.SandboxReasonInvalidConfiguration,
}

func withUpstreamReason(ready metav1.Condition) metav1.Condition {
	ready.Reason = cmp.Or(reasons[ready.Reason], ready.Reason)
	return ready
}

func condition(kind string, holds bool, reason, message string) metav1.Condition {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: message}
}

func honoured(ignored []string) metav1.Condition {
	if len(ignored) == 0 {
		return condition(conditionHonoured, true, "AllHonoured", "")
	}
	return condition(conditionHonoured, false, "FieldsIgnored", fmt.Sprintf("%s%.16000s", ignoredPrefix, strings.Join(ignored, ", ")))
}

// ignoredIn returns the ignored fields that honoured recorded in a status, as one item, so that the caller can append more.
func ignoredIn(conditions []metav1.Condition) []string {
	if found := meta.FindStatusCondition(conditions, conditionHonoured); found != nil && found.Message != "" {
		return []string{strings.TrimPrefix(found.Message, ignoredPrefix)}
	}
	return nil
}

func set(conditions *[]metav1.Condition, generation int64, updates ...metav1.Condition) {
	for _, update := range updates {
		update.ObservedGeneration = generation
		meta.SetStatusCondition(conditions, update)
	}
}
