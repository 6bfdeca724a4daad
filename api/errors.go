package api

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
)

// Code is the stable part of an error, which programs match on.
type Code string

// The error codes. docs/api.md says when each is given.
const (
	CodeInvalidInput            Code = "invalid_input"
	CodeUnauthorized            Code = "unauthorized"
	CodeForbidden               Code = "forbidden"
	CodeNotFound                Code = "not_found"
	CodeConflict                Code = "conflict"
	CodeBuildFailed             Code = "build_failed"
	CodePullFailed              Code = "pull_failed"
	CodePushFailed              Code = "push_failed"
	CodeCommitFailed            Code = "commit_failed"
	CodeCorrupt                 Code = "corrupt"
	CodeBootFailed              Code = "boot_failed"
	CodeLaunchFailed            Code = "launch_failed"
	CodeSetupFailed             Code = "setup_failed"
	CodeSandboxLost             Code = "sandbox_lost"
	CodeSandboxPaused           Code = "sandbox_paused"
	CodeKernelUnavailable       Code = "KernelUnavailable"
	CodePortClosed              Code = "port_closed"
	CodeSecretInheritanceDenied Code = "SecretInheritanceDenied"
	CodeQuotaExceeded           Code = "quota_exceeded"
	CodeRateLimited             Code = "rate_limited"
	CodeGuestUnresponsive       Code = "guest_unresponsive"
	CodeIncompatibleSnapshot    Code = "incompatible_snapshot"
	CodeDiskFull                Code = "disk_full"
	CodeNoCapacity              Code = "NoCapacity"
	CodeUnreachable             Code = "unreachable"
	CodeInternal                Code = "internal"
)

// Error says what failed, why, and what to do about it.
type Error struct {
	Code        Code           `json:"code"`
	Message     string         `json:"message"`
	Cause       string         `json:"cause"`
	Remediation string         `json:"remediation"`
	Context     map[string]any `json:"context"`
}

// ErrorResponse is the body of every reply that is not a success.
type ErrorResponse struct {
	Error *Error `json:"error"`
}

// NewError makes an Error with an empty context.
func NewError(code Code, message, cause, remediation string) *Error {
	return &Error{Code: code, Message: message, Cause: cause, Remediation: remediation, Context: map[string]any{}}
}

// Invalid reports that the named input is unusable.
func Invalid(input, cause, remediation string) *Error {
	return NewError(CodeInvalidInput, "invalid "+input, cause, remediation)
}

// With adds a fact to the error's context, and returns the error.
func (e *Error) With(key string, value any) *Error {
	e.Context[key] = value
	return e
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s: %s", e.Message, e.Cause)
}

// AsError returns the Error inside err. If there is none, it describes err as a disk_full or internal Error.
func AsError(err error) *Error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	if errors.Is(err, syscall.ENOSPC) {
		return NewError(CodeDiskFull, "the host's disk is full", err.Error(),
			"Free space under MITOS_HOME, for instance with `mitos gc --all` or `mitos template rm`.")
	}
	return NewError(CodeInternal, "the operation failed", err.Error(),
		"Try again. If it fails again, run `mitos doctor` and read the daemon's log.")
}

// HasCode reports whether err is, or wraps, an Error with this code.
func HasCode(err error, code Code) bool {
	known, ok := errors.AsType[*Error](err)
	return ok && known.Code == code
}

// Explain formats the error for a terminal.
func (e *Error) Explain() string {
	return fmt.Sprintf("%s (%s)\n  cause: %s\n  fix:   %s", e.Message, e.Code, strings.ReplaceAll(e.Cause, "\n", "\n         "), e.Remediation)
}
