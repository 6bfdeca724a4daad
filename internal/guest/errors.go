package guest

import (
	"errors"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// StoppedDiskRemedy is the remedy for an I/O error in a guest. After a failed journal write, the guest's ext4 returns only I/O errors.
const StoppedDiskRemedy = "If the host's disk was full, the guest's filesystem has stopped: free some space, pause the sandbox, and resume it with --discard-memory."

func refusedWith(err error, errno syscall.Errno) bool {
	refusal, ok := errors.AsType[*protocol.Error](err)
	return ok && syscall.Errno(refusal.Errno) == errno
}

// explain turns the agent's refusal of an action into an API error. Other errors pass through.
func explain(err error, action string) error {
	refusal, ok := errors.AsType[*protocol.Error](err)
	if !ok {
		return err
	}
	code, remedy := api.CodeInvalidInput, "Check the path, and the type of the file that is there."
	switch syscall.Errno(refusal.Errno) {
	case syscall.ENOENT:
		code, remedy = api.CodeNotFound, "Check the path. A relative path starts at the image's WORKDIR, or at /workspace if the image has none."
	case syscall.ESRCH:
		code, remedy = api.CodeNotFound, "List the sandbox's processes. Processes that ended long ago are no longer listed."
	case syscall.ENOSPC:
		code, remedy = api.CodeDiskFull, "Delete files in the sandbox, or create a sandbox with a larger disk."
	case syscall.EIO:
		remedy = StoppedDiskRemedy
	case syscall.EPIPE:
		code, remedy = api.CodeConflict, "Start the process with open_stdin, and write before it ends or closes its input."
	case syscall.ENOTTY:
		remedy = "Start the process with a terminal."
	case syscall.EXDEV:
		remedy = "The paths are on different filesystems. Run `mv` as a command."
	case syscall.ENOSYS:
		code, remedy = api.CodeIncompatibleSnapshot, "This sandbox holds an older agent. Build its template again."
	}
	return api.NewError(code, "cannot "+action, refusal.Message, remedy)
}

// explainLaunch reports a command that could not be started, with the exit code that a shell would give.
func explainLaunch(err error) error {
	refusal, ok := errors.AsType[*protocol.Error](err)
	if !ok {
		return err
	}
	exitCode := 126
	if syscall.Errno(refusal.Errno) == syscall.ENOENT {
		exitCode = 127
	}
	return api.NewError(api.CodeLaunchFailed, "cannot launch the command", refusal.Message,
		"Check that the program, the working directory and the user exist in the image.").With("exit_code", exitCode)
}

func malformed(cause error) error {
	return api.NewError(api.CodeGuestUnresponsive, "the guest's reply is malformed", cause.Error(),
		"Something in the sandbox has tampered with its agent. Terminate the sandbox.")
}
