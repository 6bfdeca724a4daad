// Package progress carries lines of progress from slow work to whoever waits for it.
package progress

import (
	"bytes"
	"context"
	"fmt"
	"strings"
)

type key struct{}

// To returns a context whose progress goes to report, which must be safe for concurrent use.
func To(ctx context.Context, report func(line string)) context.Context {
	return context.WithValue(ctx, key{}, report)
}

// Printf reports one line, if anyone listens.
func Printf(ctx context.Context, format string, args ...any) {
	if report, ok := ctx.Value(key{}).(func(string)); ok {
		report(fmt.Sprintf(format, args...))
	}
}

const (
	maxLine = 4096
	maxTail = 20
)

// Log is a writer that reports a program's output as progress. It keeps the last lines, for use in an error message.
type Log struct {
	report  func(line string)
	partial []byte
	tail    []string
}

// NewLog returns a Log that reports to ctx.
func NewLog(ctx context.Context) *Log {
	return &Log{report: func(line string) { Printf(ctx, "  %s", line) }}
}

func (l *Log) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		l.partial = append(l.partial, piece...)
		if piece[len(piece)-1] == '\n' || len(l.partial) >= maxLine {
			l.Flush()
		}
	}
	return len(p), nil
}

// Flush reports a last line that has no newline.
func (l *Log) Flush() {
	line := string(bytes.TrimSpace(l.partial[:min(len(l.partial), maxLine)]))
	l.partial = l.partial[:0]
	if line != "" {
		l.report(line)
		l.tail = append(l.tail[max(0, len(l.tail)+1-maxTail):], line)
	}
}

// Tail returns the last lines.
func (l *Log) Tail() string {
	l.Flush()
	return strings.Join(l.tail, "\n")
}
