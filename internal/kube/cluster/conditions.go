package cluster

import (
	"fmt"
	"regexp"
	"strings"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

// ReasonWaiting is the reason of a condition that will clear without anybody's action.
const ReasonWaiting = "Waiting"

// Condition turns the result of a reconcile into a Ready condition. An error's code becomes the reason, in CamelCase.
func Condition(err error) metav1.Condition {
	if err == nil {
		return metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue, Reason: v1alpha1.ConditionReady}
	}
	failure := api.AsError(Explain(err))
	if IsWaiting(err) {
		return NotReady(ReasonWaiting, failure.Error())
	}
	var reason string
	for word := range strings.SplitSeq(string(failure.Code), "_") {
		reason += strings.ToUpper(word[:1]) + word[1:]
	}
	return NotReady(reason, fmt.Sprintf("%s: %.4000s\n%s", failure.Message, failure.Cause, failure.Remediation))
}

// NotReady returns a Ready condition whose status is False.
func NotReady(reason, message string) metav1.Condition {
	return metav1.Condition{Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: reason, Message: message}
}

var wordStart = regexp.MustCompile(`(.)([A-Z])`)

// FailureOf recovers the error that Condition recorded in a status. It returns nil if the object is ready or only waiting.
func FailureOf(status v1alpha1.Observed) *api.Error {
	ready := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady)
	if ready == nil || ready.Status == metav1.ConditionTrue || ready.Reason == ReasonWaiting {
		return nil
	}
	code := api.Code(ready.Reason)
	if code != api.CodeNoCapacity && code != api.CodeSecretInheritanceDenied {
		code = api.Code(strings.ToLower(wordStart.ReplaceAllString(ready.Reason, "${1}_$2")))
	}
	message, rest, _ := strings.Cut(ready.Message, ": ")
	cause, remedy := rest, ""
	if i := strings.LastIndexByte(rest, '\n'); i >= 0 {
		cause, remedy = rest[:i], rest[i+1:]
	}
	return api.NewError(code, message, cause, remedy)
}
