// Package rpc is the transport between a cluster's controller and its nodes. Package node defines the methods that it carries.
// It calls the methods of Go interfaces over gRPC, with their byte streams, progress lines and errors.
//
// Each call is a bidirectional gRPC stream of frames. Arguments and results travel as JSON, so the API's types are the only schema.
//
// A method takes a context first. Besides its JSON arguments it may take one io.Reader, one io.Writer, and one func(T) error
// that receives events. It returns an error, or a value and an error.
// A later release may add methods and trailing arguments, and must change nothing else.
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
	// dataSize is the most bytes that one data frame carries.
	dataSize = 256 << 10
)

// A frame's first byte is its kind.
const (
	opening      = 'o' // the caller's first frame: a call, as JSON
	data         = 'd' // bytes of the method's io.Reader or io.Writer
	event        = 'e' // one value for the method's callback, as JSON
	progressLine = 'p' // one line of progress, as text
	closing      = 'c' // the server's last frame: an outcome, as JSON
)

type frame struct {
	kind byte
	body []byte
}

// call is the body of the opening frame.
type call struct {
	Caller service.Caller `json:"caller"`
	// Target selects the object that is called, such as one sandbox's guest, if the service has several.
	Target    string            `json:"target,omitempty"`
	Arguments []json.RawMessage `json:"arguments"`
	// Parent is the caller's trace span, if the call is traced.
	Parent string `json:"traceparent,omitempty"`
}

// outcome is the body of the closing frame.
type outcome struct {
	Value json.RawMessage `json:"value,omitempty"`
	Error *api.Error      `json:"error,omitempty"`
}

// failure returns the call's error, or nil. JSON decodes all numbers as floats, so it turns whole numbers in the error's context back into ints.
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

// codec makes each gRPC message one frame, in place of a protocol buffer.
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

// Write sends p as data frames.
func (s *sender) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		n := min(len(p)-written, dataSize)
		if err = s.send(data, p[written:written+n]); err == nil {
			written += n
		}
	}
	return written, err
}
