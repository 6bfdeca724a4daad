// Package collector lets a test receive traces and look at their spans.
// It runs test/tools/otlpcollector, which is the OpenTelemetry Collector's own OTLP receiver.
package collector

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/test/testbed"
)

// Span is one step of a trace.
type Span struct {
	Trace, ID, Parent string
	// Name is the service's name and the span's own name, as in forkd:claim.
	Name string
	// Failure is the message of the span's status.
	Failure    string
	Attributes map[string]any
	// Links has the ids of the other traces that the span links to.
	Links []string
}

// Collector has every span that it has received so far. It is safe for concurrent use.
type Collector struct {
	t *testing.T
	// file has one span on each line.
	file string
}

// Start listens for OTLP over gRPC and over HTTP, until the test ends.
func Start(t *testing.T, grpcAddress, httpAddress string) *Collector {
	t.Helper()
	c := &Collector{t, filepath.Join(t.TempDir(), "spans.jsonl")}
	testbed.StartTool(t, "otlpcollector", grpcAddress, httpAddress, c.file)
	return c
}

// Find returns the spans that match.
func (c *Collector) Find(matches func(Span) bool) (found []Span) {
	text, err := os.ReadFile(c.file)
	assert.NoError(c.t, err)
	// The last line may be only partly written.
	complete := text[:bytes.LastIndexByte(text, '\n')+1]
	for line := range bytes.Lines(complete) {
		var s Span
		if assert.NoError(c.t, json.Unmarshal(line, &s)) && matches(s) {
			found = append(found, s)
		}
	}
	return found
}

// Having returns the first span that has this name and this attribute, or else the zero Span.
func (c *Collector) Having(name, key, value string) Span {
	return append(c.Find(func(s Span) bool { return s.Name == name && s.Attributes[key] == value }), Span{})[0]
}

// Paths returns a path for each span of a trace: the names of the span's ancestors and then its own, as in "forkd:claim > forkd:restore".
func (c *Collector) Paths(trace string) (paths []string) {
	byID := map[string]Span{}
	for _, s := range c.Find(func(s Span) bool { return s.Trace == trace }) {
		byID[s.ID] = s
	}
	for _, s := range byID {
		path := s.Name
		for parent, found := byID[s.Parent]; found; parent, found = byID[parent.Parent] {
			path = parent.Name + " > " + path
		}
		paths = append(paths, path)
	}
	return paths
}
