package api

import "time"

// ExecRequest describes a command. Exactly one of Command, Argv and Code is set.
type ExecRequest struct {
	// Command is a line for /bin/sh.
	Command string   `json:"command,omitempty"`
	Argv    []string `json:"argv,omitempty"`
	// Code is run by Python where the image has it, else by the shell.
	Code string `json:"code,omitempty"`

	Stdin      string `json:"stdin,omitempty"`
	StdinBytes []byte `json:"stdin_base64,omitempty"`

	Env  map[string]string `json:"env,omitempty"`
	Cwd  string            `json:"cwd,omitempty"`
	User string            `json:"user,omitempty"`
	// TimeoutMS is how long the command may run. It is then killed, with every process that it started.
	// Only a blocking exec has a default.
	TimeoutMS int64 `json:"timeout_ms,omitempty"`
}

// ProcessRequest describes a command that the caller can interact with while it runs.
type ProcessRequest struct {
	ExecRequest
	// OpenStdin keeps standard input open for later writes.
	OpenStdin bool `json:"open_stdin,omitempty"`
	// Terminal runs the command on a terminal. Its input stays open, and all of its output is stdout.
	// With a terminal, the default command is a shell.
	Terminal *TerminalSize `json:"terminal,omitempty"`
}

// StreamRequest describes a command whose output is streamed. Closing the connection kills the command, unless Detach is set.
type StreamRequest struct {
	ProcessRequest
	// Terminate ends the sandbox when the stream ends, however that happens.
	Terminate bool `json:"terminate,omitempty"`
	// Detach leaves the command running in the background when the stream ends.
	Detach bool `json:"detach,omitempty"`
}

// Exit is how a command ended.
type Exit struct {
	// ExitCode is 128 plus the signal's number for a command that a signal ended.
	ExitCode   int     `json:"exit_code"`
	DurationMS float64 `json:"duration_ms"`
	TimedOut   bool    `json:"timed_out"`
	// OutOfMemory says that the guest's kernel killed the command, or a process that it started, for lack of memory.
	OutOfMemory bool `json:"out_of_memory,omitempty"`
	// Denials lists the connections that the sandbox was denied. It is set only if the sandbox ended with the command.
	Denials []Denial `json:"denials,omitempty"`
	// Commit is the last commit of the sandbox's workspace.
	// It is set only if the sandbox had a workspace and ended with the command.
	Commit *Commit `json:"commit,omitempty"`
}

// ExecResult is the outcome of a blocking exec.
type ExecResult struct {
	Stdout string `json:"stdout"`
	Stderr string `json:"stderr"`
	// StdoutBytes and StderrBytes carry output that is not UTF-8, which a JSON string would alter.
	StdoutBytes []byte `json:"stdout_base64,omitempty"`
	StderrBytes []byte `json:"stderr_base64,omitempty"`
	Exit
	Truncated bool `json:"truncated"`
	// Error is set only if the command could not be launched.
	Error *Error `json:"error,omitempty"`
}

// Process describes a command that is running, or that has ended and is still remembered by the guest's agent.
type Process struct {
	ID         string    `json:"id"`
	PID        int       `json:"pid"`
	Argv       []string  `json:"argv"`
	Cwd        string    `json:"cwd,omitempty"`
	OnTerminal bool      `json:"on_terminal,omitempty"`
	StartedAt  time.Time `json:"started_at"`
	// StdoutBytes and StderrBytes count what the command has printed. They are also the offsets of its next output.
	StdoutBytes int64 `json:"stdout_bytes"`
	StderrBytes int64 `json:"stderr_bytes"`
	// Exit is set once the command has ended.
	Exit *Exit `json:"exit,omitempty"`
}

// ProcessList holds processes, oldest first.
type ProcessList struct {
	Processes []Process `json:"processes"`
}

// SignalRequest names a signal, such as "TERM" or "SIGINT".
type SignalRequest struct {
	Signal string `json:"signal"`
}

// Offsets is a position in a process's output: the bytes of each stream that came before it.
type Offsets struct {
	Stdout int64
	Stderr int64
}
