package service

import (
	"context"
	"io"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/socket"
)

// Guest is the inside of one sandbox. Relative paths start at its working directory.
type Guest interface {
	GuestCalls

	// Redact takes the sandbox's secrets out of text.
	Redact(text string) string

	// Dial connects to a TCP port of the guest, for as long as ctx lasts at most.
	Dial(ctx context.Context, port int) (socket.Conn, error)
}

// GuestCalls is the part of a Guest that is plain requests and replies, and so can be served to another process.
type GuestCalls interface {
	// Run emits a command's start and all of its output, and kills it if ctx ends first, unless it is to detach.
	Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error)
	// Start launches a command in the background.
	Start(ctx context.Context, request api.ProcessRequest) (api.Process, error)
	// Follow emits a process's output from an offset on, until it ends.
	Follow(ctx context.Context, process string, from api.Offsets, emit func(api.Event) error) (api.Exit, error)
	// WriteStdin feeds a process its input.
	WriteStdin(ctx context.Context, process string, input io.Reader, thenClose bool) error
	// Signal signals a process's group.
	Signal(ctx context.Context, process string, signal syscall.Signal) error
	// Resize resizes a process's terminal.
	Resize(ctx context.Context, process string, size api.TerminalSize) error
	// Forget drops a process, and kills it with all that it started if it still runs.
	Forget(ctx context.Context, process string) error
	// Processes lists the commands that run or are remembered.
	Processes(ctx context.Context) ([]api.Process, error)
	// Vitals returns what the guest says of its own load.
	Vitals(ctx context.Context) (api.Vitals, error)

	// RunCode emits a cell's output and displays, and returns the rest of its result. It interrupts the cell if ctx ends first.
	RunCode(ctx context.Context, request api.CodeRequest, emit func(api.Event) error) (api.CodeResult, error)
	// InterruptCode interrupts an interpreter's cell, if it has one.
	InterruptCode(ctx context.Context, interpreter api.CodeContext) error
	// ResetCode ends an interpreter, if it runs.
	ResetCode(ctx context.Context, interpreter api.CodeContext) error
	// CodeContexts lists the interpreters that run.
	CodeContexts(ctx context.Context) ([]api.CodeContext, error)

	// ReadFile copies a regular file to w.
	ReadFile(ctx context.Context, path string, w io.Writer) error
	// WriteFile replaces a file whole or not at all, and makes its parents.
	WriteFile(ctx context.Context, path string, options api.FileOptions, content io.Reader) error
	// Remove deletes a file, or a folder with all that it holds.
	Remove(ctx context.Context, path string) error
	// ReadDir lists a folder.
	ReadDir(ctx context.Context, path string) ([]api.DirEntry, error)
	// Mkdir makes a folder and its parents, unless it exists. With no user they are the image's user's.
	Mkdir(ctx context.Context, path, user string) error
	// Home returns the home folder of a user, or else of the image's.
	Home(ctx context.Context, user string) (string, error)
	// Stat describes a file, a folder or a link.
	Stat(ctx context.Context, path string) (api.DirEntry, error)
	// Move renames a file or folder, and makes the parents of its new path.
	Move(ctx context.Context, from, to string) error
	// ReadArchive copies what a folder holds to w, as a tar archive.
	ReadArchive(ctx context.Context, path string, w io.Writer) error
	// WriteArchive unpacks a tar archive into a folder.
	WriteArchive(ctx context.Context, path string, archive io.Reader) error
	// Watch emits a start, and then each change in a folder, until that goes away.
	Watch(ctx context.Context, path string, recursive bool, emit func(api.Event) error) error
}
