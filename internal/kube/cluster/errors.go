package cluster

import (
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"mitos.run/mitos/api"
)

// Explain translates an error from the Kubernetes API server into an api.Error. It returns other errors unchanged.
func Explain(err error) error {
	switch {
	case err == nil || api.AsError(err).Code != api.CodeInternal:
		return err
	case apierrors.IsAlreadyExists(err):
		return api.NewError(api.CodeConflict, "the name is taken", err.Error(), "Choose another name, or remove the object that has this name.")
	case apierrors.IsConflict(err):
		return api.NewError(api.CodeConflict, "the request was cut short", err.Error(), "Send it again.")
	case apierrors.IsInvalid(err):
		return api.Invalid("request", err.Error(), "Correct the field that the cause names.")
	case apierrors.IsNotFound(err):
		return api.NewError(api.CodeNotFound, "a Kubernetes object is missing", err.Error(), "Check that the org has a namespace of the same name.")
	case apierrors.IsForbidden(err):
		return api.NewError(api.CodeForbidden, "the cluster refused the request", err.Error(), "Ask the cluster's operator.")
	}
	return err
}

// Waiting returns the error for an operation that has to wait for something else, such as a build, to finish.
func Waiting(what, why string) error {
	return api.NewError(api.CodeConflict, "waiting for "+what, why, "Try again.").With(waitingKey, true)
}

const waitingKey = "waiting"

// IsWaiting reports whether err came from Waiting.
func IsWaiting(err error) bool { return err != nil && api.AsError(err).Context[waitingKey] == true }

// IgnoreNotFound returns nil for a node's not_found error, and any other error unchanged.
func IgnoreNotFound(err error) error {
	if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}
