package cluster

import (
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"mitos.run/mitos/api"
)

// Explain puts a refusal by the API server in the terms of our own API.
func Explain(err error) error {
	switch {
	case err == nil || api.AsError(err).Code != api.CodeInternal:
		return err
	case apierrors.IsAlreadyExists(err):
		return api.NewError(api.CodeConflict, "the name is taken", err.Error(), "Choose another name, or remove that one.")
	case apierrors.IsConflict(err):
		return api.NewError(api.CodeConflict, "the request was cut short", err.Error(), "Send it again.")
	case apierrors.IsInvalid(err):
		return api.Invalid("request", err.Error(), "Mend what the cause names.")
	case apierrors.IsNotFound(err):
		return api.NewError(api.CodeNotFound, "the cluster lacks something", err.Error(), "An org needs a namespace of its name.")
	case apierrors.IsForbidden(err):
		return api.NewError(api.CodeForbidden, "the cluster refused", err.Error(), "Ask its operator.")
	}
	return err
}

// Waiting is the error for what cannot be done until something else has been.
func Waiting(what, why string) error {
	return api.NewError(api.CodeConflict, "waiting for "+what, why, "Try again.").With(waitingKey, true)
}

const waitingKey = "waiting"

// IsWaiting tells such an error.
func IsWaiting(err error) bool { return err != nil && api.AsError(err).Context[waitingKey] == true }

// IgnoreNotFound is for a node's errors.
func IgnoreNotFound(err error) error {
	if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}

// Lost is the error for a sandbox whose VM has ended by itself.
func Lost(cause string) *api.Error {
	return api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", cause, "Create a new sandbox. A claim with onLoss: Repend gets one by itself.")
}
