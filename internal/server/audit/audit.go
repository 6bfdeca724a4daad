// Package audit writes one line of JSON for each request.
package audit

import (
	"encoding/json"
	"os"
	"sync"
	"time"

	"mitos.run/mitos/api"
)

// lineVersion is for those who read the log. mitos itself never does.
const lineVersion = 1

// Entry tells what was asked, and never what was read, written or printed. Fields may be added, and none changes its meaning.
type Entry struct {
	Time time.Time `json:"time"`
	// Caller is operator, a key's id, a sandbox's id for its own token, or anonymous.
	Caller    string `json:"caller"`
	Org       string `json:"org,omitempty"`
	Remote    string `json:"remote,omitempty"`
	UserAgent string `json:"user_agent"`

	Method string `json:"method"`
	Path   string `json:"path"`
	// Sandbox is the one that is meant, where the path does not say.
	Sandbox string `json:"sandbox,omitempty"`
	// Command is a shell line, and Argv its other form. File is a path in the sandbox, and MovedTo its new one.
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

// Log is a file that may be renamed, removed or truncated at any time. It is safe for concurrent use.
type Log struct {
	path string

	mu   sync.Mutex
	file *os.File
}

// Open appends to the file at path.
func Open(path string) (*Log, error) {
	l := &Log{path: path}
	if err := l.follow(); err != nil {
		return nil, api.Invalid("--audit-log", err.Error(), "Give a file in a folder that the daemon may write.")
	}
	return l, nil
}

// follow makes sure that the open file is the one at the path. If it cannot, the old one stays open.
func (l *Log) follow() error {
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

// Write adds a line.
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
	lost := l.follow()
	if _, err := l.file.Write(append(line, '\n')); err != nil {
		return err
	}
	return lost
}

// Close closes the file.
func (l *Log) Close() error { return l.file.Close() }
