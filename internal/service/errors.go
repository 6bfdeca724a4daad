package service

import (
	"fmt"

	"mitos.run/mitos/api"
)

// NoSandbox is the error for an id or a name that is not known.
func NoSandbox(id string) error {
	return SandboxGone(id, "none has that id or name; it may have been terminated, or have expired")
}

// SandboxGone is NoSandbox where the cause is known.
func SandboxGone(id, cause string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no sandbox %.80q", id), cause, "List them with `mitos sandbox ls`, or create a new one.")
}

// NoCheckpoint is the error for a checkpoint that is not known.
func NoCheckpoint(id string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no checkpoint %.80q", id), "none has that id; it may have been removed", "List them with `mitos snapshot ls`.")
}

// OverQuota is the error for a key that may have no more.
func OverQuota(cause, remedy string) error {
	return api.NewError(api.CodeQuotaExceeded, "the key's quota is used up", cause, remedy+", or ask the server's operator for a key with more.")
}

// TemplateInUse is the error for a template that a pool of another name still has.
func TemplateInUse(template, pool string) error {
	return api.NewError(api.CodeConflict, fmt.Sprintf("cannot remove the template %q", template), fmt.Sprintf("the pool %q uses it", pool),
		fmt.Sprintf("Run `mitos pool rm %s` first.", pool))
}

// LostUncommitted is the notice for the end of a sandbox whose VM had gone before it.
const LostUncommitted = "The VM was lost, and with it what had not been committed."
