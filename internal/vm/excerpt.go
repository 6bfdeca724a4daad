package vm

// This file picks the lines of a console that explain why a guest ended, for error messages.

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
)

// registers matches the lines of a kernel's crash report that only dump the processor's state, or guess at its stack.
var registers = regexp.MustCompile(`^(\[[ \d.]+\] +)?((R[ABCD]X|R[SB]P|R[SD]I|R\d\d|[CF]S|CR2|DR\d|Code|Modules linked in|Hardware name):|\? |---\[ end|</?(TASK|IRQ)>)`)

// oops matches the line that begins a kernel's crash report.
var oops = regexp.MustCompile(`(?m)^(\[[ \d.]+\] +)?(Oops|BUG|kernel BUG|PANIC)\b`)

// withheldConsole stands in for the console of a guest whose secrets cannot be redacted yet.
const withheldConsole = "(withheld, because the guest holds secrets)"

// describeConsole says how the console of a guest that did not start ends.
func describeConsole(console []byte) string {
	if said := consoleExcerpt(console); said != "" {
		return "its console ends: " + said
	}
	return "its console is empty"
}

// consoleExcerpt picks the console's most telling lines: where the kernel crashed, or else what led up to the end.
func consoleExcerpt(console []byte) string {
	const few = 5
	if at := bytes.LastIndex(console, []byte("Kernel panic")); at >= 0 {
		line, _, _ := bytes.Cut(console[at:], []byte("\n"))
		console = console[:at+len(line)]
		if begins := oops.FindIndex(console); begins != nil {
			lines := slices.DeleteFunc(bytes.Split(console[begins[0]:], []byte("\n")), registers.Match)
			return quote(append(lines[:min(len(lines)-1, 2*few)], lines[len(lines)-1]))
		}
	}
	lines := bytes.Split(bytes.TrimSpace(console), []byte("\n"))
	return quote(lines[max(0, len(lines)-few):])
}

func quote(lines [][]byte) string {
	return fmt.Sprintf("%.2000s", bytes.ToValidUTF8(bytes.Join(lines, []byte("\n")), nil))
}
