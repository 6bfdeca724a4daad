package service

import (
	"fmt"

	"mitos.run/mitos/api"
)

// NoSandbox is the error for an unknown sandbox id or name.
func NoSandbox(id string) error {
	return SandboxGone(id, "no sandbox has that id or name; it may have been terminated, or may have expired")
}

// SandboxGone is the error for a sandbox that no longer exists, when the cause is known.
func SandboxGone(id, cause string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no sandbox %.80q", id), cause, "List the sandboxes with `mitos sandbox ls`, or create a new one.")
}

// NoCheckpoint is the error for an unknown checkpoint id.
func NoCheckpoint(id string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no checkpoint %.80q", id), "no checkpoint has that id; it may have been removed",
		"List the checkpoints with `mitos snapshot ls`.")
}

// OverQuota is the error for a request that would take an API key over its quota. remedy is the start of a sentence, with no full stop.
func OverQuota(cause, remedy string) error {
	return api.NewError(api.CodeQuotaExceeded, "the key's quota is used up", cause, remedy+", or ask the server's operator for a key with a larger quota.")
}

// TemplateInUse is the error for removing a template that a pool with a different name still uses.
func TemplateInUse(template, pool string) error {
	return api.NewError(api.CodeConflict, fmt.Sprintf("cannot remove the template %q", template), fmt.Sprintf("the pool %q uses it", pool),
		fmt.Sprintf("Run `mitos pool rm %s` first.", pool))
}

// CommittedFromDisk is the notice for terminating a lost sandbox, whose disks gave its last commit.
const CommittedFromDisk = "The VM had been lost, so this commit was made from its disk. Writes that the guest had not flushed are missing."
