package mcp

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// excerpt is a writer that keeps the start and the end of any amount of output.
type excerpt struct {
	head, tail []byte
	total      int64
}

func (e *excerpt) Write(p []byte) (int, error) {
	const half = maxText / 2
	e.total += int64(len(p))
	toHead := min(len(p), half-len(e.head))
	e.head = append(e.head, p[:toHead]...)
	e.tail = append(e.tail, p[max(toHead, len(p)-half):]...)
	e.tail = e.tail[max(0, len(e.tail)-half):]
	return len(p), nil
}

// text returns all of the output if it fits. Otherwise it replaces the middle with a note, which ends with advice.
func (e *excerpt) text(advice string) string {
	if e.total <= maxText {
		return validText(slices.Concat(e.head, e.tail))
	}
	head, tail := trimPartialEnd(e.head), trimPartialStart(e.tail)
	omitted := e.total - int64(len(head)+len(tail))
	return fmt.Sprintf("%s\n[… %d of %d bytes left out. %s …]\n%s", validText(head), omitted, e.total, advice, validText(tail))
}

// shorten applies an excerpt to a string.
func shorten(whole, advice string) string {
	var e excerpt
	fmt.Fprintf(&e, "%s", whole)
	return e.text(advice)
}

// trimPartialEnd drops a last character that a cut has split.
func trimPartialEnd(p []byte) []byte {
	for i := len(p) - 1; i >= max(0, len(p)-utf8.UTFMax); i-- {
		if !utf8.FullRune(p[i:]) {
			return p[:i]
		}
	}
	return p
}

// trimPartialStart drops the rest of a character that a cut has split.
func trimPartialStart(p []byte) []byte {
	for range utf8.UTFMax - 1 {
		if len(p) > 0 && !utf8.RuneStart(p[0]) {
			p = p[1:]
		}
	}
	return p
}

func validText(p []byte) string { return strings.ToValidUTF8(string(p), string(utf8.RuneError)) }

// section returns a labelled part of a result, or "" if body is empty.
func section(label, body string) string {
	if body == "" {
		return ""
	}
	return fmt.Sprintf("%s:\n%s\n", label, strings.TrimSuffix(body, "\n"))
}
