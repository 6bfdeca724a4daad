package server

// This file turns errors into replies.

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"mitos.run/mitos/api"
)

// failure records why an exchange failed, and returns the error to send to the caller.
func (s *server) failure(x *exchange, err error) *api.Error {
	if api.AsError(err).Code == api.CodeInternal && x.Context().Err() == nil {
		s.Log.Error("request failed", "route", x.Pattern, "error", err)
	}
	failure := api.AsError(errors.Join(err, context.Cause(x.Context())))
	x.entry.Error = failure.Code
	return failure
}

// fail sends an error to the caller, in whatever way the state of the reply still allows.
func (x *exchange) fail(failure *api.Error) {
	switch x.begun {
	case "":
		if seconds, limited := failure.Context["retry_after_seconds"].(int); limited {
			x.w.Header().Set("Retry-After", strconv.Itoa(seconds))
		}
		if failure.Code == api.CodeUnauthorized {
			x.w.Header().Set("WWW-Authenticate", "Bearer")
		}
		_ = x.reply(StatusOf(failure.Code), api.ErrorResponse{Error: failure})
	case api.EventStream:
		_ = x.emit(api.Event{Type: api.EventError, Error: failure})
	default:
		// The body has begun. To drop the connection is the only way left to say that it is incomplete.
		panic(http.ErrAbortHandler)
	}
}

// StatusOf returns the HTTP status that goes with an error.
func StatusOf(code api.Code) int {
	switch code {
	case api.CodeInvalidInput:
		return http.StatusBadRequest
	case api.CodeUnauthorized:
		return http.StatusUnauthorized
	case api.CodeQuotaExceeded, api.CodeRateLimited:
		return http.StatusTooManyRequests
	case api.CodeForbidden, api.CodeSecretInheritanceDenied:
		return http.StatusForbidden
	case api.CodeNotFound:
		return http.StatusNotFound
	case api.CodeConflict, api.CodeCommitFailed, api.CodeIncompatibleSnapshot, api.CodeSandboxPaused:
		return http.StatusConflict
	case api.CodeSandboxLost:
		return http.StatusGone
	case api.CodeBuildFailed, api.CodeBootFailed, api.CodeLaunchFailed, api.CodeKernelUnavailable:
		return http.StatusUnprocessableEntity
	case api.CodePullFailed, api.CodePushFailed, api.CodePortClosed:
		return http.StatusBadGateway
	case api.CodeNoCapacity, api.CodeSetupFailed, api.CodeUnreachable:
		return http.StatusServiceUnavailable
	case api.CodeGuestUnresponsive:
		return http.StatusGatewayTimeout
	case api.CodeDiskFull:
		return http.StatusInsufficientStorage
	default:
		return http.StatusInternalServerError
	}
}
