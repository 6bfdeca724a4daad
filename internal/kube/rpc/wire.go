// Package rpc carries calls of Go interfaces over gRPC, with their streams, their progress and their errors.
//
// Each method is a bidirectional stream. Its arguments and its result travel as JSON, so the API's types are the only schema.
// Besides a context first, a method may take one io.Reader, one io.Writer and one func(T) error that is given events.
// It returns an error, or a value and an error. Across releases, methods and trailing arguments may be added, and nothing else.
package rpc

import (
	"encoding/json"
	"errors"
	"math"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

const (
	// maxFrame has room for the largest request or result of the API.
	maxFrame = 256 << 20
	dataSize = 256 << 10
)

// A frame's first byte is its kind.
const (
	opening      = 'o'
	data         = 'd'
	event        = 'e'
	progressLine = 'p'
	closing      = 'c'
)

type frame struct {
	kind byte
	body []byte
}

// call is the body of the opening frame.
type call struct {
	Caller service.Caller `json:"caller"`
	// Target says which of a service's values is called.
	Target    string            `json:"target,omitempty"`
	Arguments []json.RawMessage `json:"arguments"`
	// Parent is the caller's step of a trace, if it has one.
	Parent string `json:"traceparent,omitempty"`
}

// outcome is that of the closing one.
type outcome struct {
	Value json.RawMessage `json:"value,omitempty"`
	Error *api.Error      `json:"error,omitempty"`
}

// failure restores the integers of an error's context, which JSON has made floats.
func (o outcome) failure() error {
	if o.Error == nil {
		return nil
	}
	for key, value := range o.Error.Context {
		if number, isNumber := value.(float64); isNumber && number == math.Trunc(number) {
			o.Error.Context[key] = int(number)
		}
	}
	return o.Error
}

type codec struct{}

func (codec) Name() string { return "mitos" }

func (codec) Marshal(v any) ([]byte, error) {
	f := v.(*frame)
	return append(append(make([]byte, 0, 1+len(f.body)), f.kind), f.body...), nil
}

func (codec) Unmarshal(encoded []byte, v any) error {
	if len(encoded) == 0 {
		return errors.New("a frame is empty")
	}
	*v.(*frame) = frame{encoded[0], encoded[1:]}
	return nil
}

// sender lets several goroutines send on one stream.
type sender struct {
	mu     sync.Mutex
	stream interface{ SendMsg(any) error }
}

func (s *sender) send(kind byte, body []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stream.SendMsg(&frame{kind, body})
}

func (s *sender) sendJSON(kind byte, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return s.send(kind, body)
}

func (s *sender) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		n := min(len(p)-written, dataSize)
		if err = s.send(data, p[written:written+n]); err == nil {
			written += n
		}
	}
	return written, err
}
