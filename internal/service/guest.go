package service

import (
	"context"
	"io"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/socket"
)

// Guest is the inside of one sandbox. Relative paths start at the sandbox's working directory.
type Guest interface {
	GuestCalls

	// Redact removes the sandbox's secrets from text.
	Redact(text string) string

	// Dial connects to a TCP port of the guest. The connection closes when ctx ends, at the latest.
	Dial(ctx context.Context, port int) (socket.Conn, error)
}

// GuestCalls is the part of a Guest whose methods a node can serve over RPC as they are.
type GuestCalls interface {
	GuestProcesses
	GuestCode
	GuestFiles
}

// GuestProcesses runs commands in a sandbox.
type GuestProcesses interface {
	// Run starts a command, and emits a start event and then all of the command's output.
	// If ctx ends first, Run kills the command, unless the request asks to detach.
	Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error)
	// Start launches a command in the background.
	Start(ctx context.Context, request api.ProcessRequest) (api.Process, error)
	// Follow emits a process's output, starting at the given offsets, until the process ends.
	Follow(ctx context.Context, process string, from api.Offsets, emit func(api.Event) error) (api.Exit, error)
	// WriteStdin copies input to a process's standard input, and closes that input afterwards if thenClose is set.
	WriteStdin(ctx context.Context, process string, input io.Reader, thenClose bool) error
	// Signal sends a signal to a process's whole process group.
	Signal(ctx context.Context, process string, signal syscall.Signal) error
	// Resize changes the size of a process's terminal.
	Resize(ctx context.Context, process string, size api.TerminalSize) error
	// Forget drops the record of a process. If the process still runs, Forget kills it and everything that it started.
	Forget(ctx context.Context, process string) error
	// Processes lists the commands that are running, and the finished commands that the guest still remembers.
	Processes(ctx context.Context) ([]api.Process, error)
	// Vitals returns the guest's own report of its load.
	Vitals(ctx context.Context) (api.Vitals, error)
}

// GuestCode runs cells, as in a notebook: pieces of code that share the state of a long-lived interpreter.
type GuestCode interface {
	// RunCode runs a cell. It emits the cell's output and displays, and returns the rest of the result.
	// If ctx ends first, RunCode interrupts the cell.
	RunCode(ctx context.Context, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error)
	// InterruptCode interrupts the cell that an interpreter is running, if any.
	InterruptCode(ctx context.Context, interpreter api.CodeContext) error
	// ResetCode stops an interpreter, if it is running.
	ResetCode(ctx context.Context, interpreter api.CodeContext) error
	// CodeContexts lists the running interpreters.
	CodeContexts(ctx context.Context) ([]api.CodeContext, error)
}

// GuestFiles reads and writes a sandbox's files.
type GuestFiles interface {
	// ReadFile copies a regular file to w.
	ReadFile(ctx context.Context, path string, w io.Writer) error
	// WriteFile creates or replaces a file atomically. It creates any missing parent folders.
	WriteFile(ctx context.Context, path string, options api.FileOptions, content io.Reader) error
	// Remove deletes a file, or a folder and everything in it.
	Remove(ctx context.Context, path string) error
	// ReadDir lists a folder.
	ReadDir(ctx context.Context, path string) ([]api.DirEntry, error)
	// Mkdir creates a folder and its parents, where they are missing. If user is empty, the image's default user owns them.
	Mkdir(ctx context.Context, path, user string) error
	// Home returns a user's home folder. An empty user means the image's default user.
	Home(ctx context.Context, user string) (string, error)
	// Stat describes a file, a folder or a link.
	Stat(ctx context.Context, path string) (api.DirEntry, error)
	// Move renames a file or folder. It creates any missing parent folders of the new path.
	Move(ctx context.Context, from, to string) error
	// ReadArchive writes a folder's contents to w, as a tar archive.
	ReadArchive(ctx context.Context, path string, w io.Writer) error
	// WriteArchive unpacks a tar archive into a folder.
	WriteArchive(ctx context.Context, path string, archive io.Reader) error
	// Watch emits a start event, and then an event for each change in a folder. It returns when the folder is gone.
	Watch(ctx context.Context, path string, recursive bool, emit func(api.Event) error) error
}
