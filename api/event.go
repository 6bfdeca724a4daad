package api

import "encoding/json"

// EventStream is the media type of a streamed reply, which has one Event on each line.
const EventStream = "application/x-ndjson"

// EventType tells which fields of an Event are set.
type EventType string

// The event types. A stream ends with exactly one exit, result or error event.
const (
	EventStart    EventType = "start"
	EventStdout   EventType = "stdout"
	EventStderr   EventType = "stderr"
	EventDisplay  EventType = "display"
	EventChange   EventType = "change"
	EventExit     EventType = "exit"
	EventProgress EventType = "progress"
	EventResult   EventType = "result"
	EventError    EventType = "error"
)

// Event is one line of a streamed reply.
type Event struct {
	Type EventType `json:"type"`

	// Process and PID identify the command in a start event.
	Process string `json:"process,omitempty"`
	PID     int    `json:"pid,omitempty"`

	// Data is output, which begins at Offset in its stream.
	Data   []byte `json:"data,omitempty"`
	Offset int64  `json:"offset,omitempty"`
	// Skipped counts bytes just before Data that the guest no longer holds.
	Skipped int64 `json:"skipped,omitempty"`

	*Exit

	Display *Display    `json:"display,omitempty"`
	Change  *FileChange `json:"change,omitempty"`

	// Message is a line of progress.
	Message string `json:"message,omitempty"`
	// Result is the body that the call would have had without progress.
	Result json.RawMessage `json:"result,omitempty"`
	Error  *Error          `json:"error,omitempty"`
}
