// Package audit is the server's audit log: a file with one line of JSON for each request. Package server fills in the entries.
package audit

import (
	"encoding/json"
	"os"
	"sync"
	"time"

	"mitos.run/mitos/api"
)

// lineVersion is the version of a line's format. It is for other programs, since mitos never reads the log.
const lineVersion = 1

// Entry records what a request asked for. It never holds what was read, written or printed.
// A release may add fields, but no field changes its meaning.
type Entry struct {
	Time time.Time `json:"time"`
	// Caller is "operator", an API key's id, a Kubernetes user, or "anonymous". For a sandbox's own token, it is the sandbox's id.
	Caller    string `json:"caller"`
	Org       string `json:"org,omitempty"`
	Remote    string `json:"remote,omitempty"`
	UserAgent string `json:"user_agent"`

	Method string `json:"method"`
	Path   string `json:"path"`
	// Sandbox names the sandbox that the request is for, if the path does not.
	Sandbox string `json:"sandbox,omitempty"`
	// Command is a shell line, and Argv is a command given as arguments. File is a path in the sandbox, and MovedTo is its path after a move.
	Command string   `json:"command,omitempty"`
	Argv    []string `json:"argv,omitempty"`
	File    string   `json:"file,omitempty"`
	MovedTo string   `json:"moved_to,omitempty"`
	// Created holds the ids of the sandboxes that the request made.
	Created []string `json:"created,omitempty"`

	Status        int      `json:"status"`
	Error         api.Code `json:"error,omitempty"`
	LatencyMS     float64  `json:"latency_ms"`
	RequestBytes  int64    `json:"request_bytes"`
	ResponseBytes int64    `json:"response_bytes"`
}

// Log appends entries to a file. The file may be renamed, removed or truncated at any time. Log is safe for concurrent use.
type Log struct {
	path string

	mu   sync.Mutex
	file *os.File
}

// Open returns the Log that appends to the file at path.
func Open(path string) (*Log, error) {
	l := &Log{path: path}
	if err := l.reopenIfMoved(); err != nil {
		return nil, api.Invalid("--audit-log", err.Error(), "Give a file in a folder that the daemon may write.")
	}
	return l, nil
}

// reopenIfMoved opens the path again if it no longer names the open file. If that fails, the old file stays open.
func (l *Log) reopenIfMoved() error {
	open, _ := l.file.Stat()
	if named, err := os.Stat(l.path); err == nil && open != nil && os.SameFile(named, open) {
		return nil
	}
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		l.file.Close()
		l.file = file
	}
	return err
}

// Write appends one entry.
func (l *Log) Write(entry Entry) error {
	line, err := json.Marshal(struct {
		Version int `json:"version"`
		Entry
	}{lineVersion, entry})
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	reopenErr := l.reopenIfMoved()
	if _, err := l.file.Write(append(line, '\n')); err != nil {
		return err
	}
	return reopenErr
}

// Close closes the file.
func (l *Log) Close() error { return l.file.Close() }
