// Package manual reads the examples in the manual's pages.
//
// Comments, which a reader of the page does not see, go before a block:
//
//	<!-- given: CODE -->     runs before this block, and before the later ones of its language
//	<!-- prints: TEXT -->    is in what it prints
//	<!-- not run: REASON --> says why no test can run it
package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Example is one fenced block.
type Example struct {
	Line           int
	Language, Code string
	Given, Prints  []string
	NotRun         string
}

// Program returns its code, after what is given.
func (e Example) Program() string { return strings.Join(append(slices.Clone(e.Given), e.Code), "\n") }

// Pages lists those of a checkout.
func Pages(root string) (pages []string) {
	for _, pattern := range []string{"*.md", "docs/*.md", "examples/*.md"} {
		found, _ := filepath.Glob(filepath.Join(root, pattern))
		pages = append(pages, found...)
	}
	return pages
}

var (
	fence   = regexp.MustCompile("^( *)```(\\w*)")
	comment = regexp.MustCompile(`^ *<!-- (given|prints|not run): (.*) -->`)
)

// Read returns a page's examples.
func Read(page string) (examples []Example, _ error) {
	text, err := os.ReadFile(page)
	var next Example
	var indent string
	given := map[string][]string{}
	for i, line := range strings.Split(string(text), "\n") {
		edge, note := fence.FindStringSubmatch(line), comment.FindStringSubmatch(line)
		switch inside := next.Line > 0; {
		case inside && edge != nil:
			examples, next = append(examples, next), Example{}
		case inside:
			next.Code += strings.TrimPrefix(line, indent) + "\n"
		case edge != nil:
			next.Line, indent, next.Language = i+1, edge[1], edge[2]
			given[next.Language] = slices.Concat(given[next.Language], next.Given)
			next.Given = given[next.Language]
		case note == nil:
		case note[1] == "given":
			next.Given = append(next.Given, note[2])
		case note[1] == "prints":
			next.Prints = append(next.Prints, note[2])
		default:
			next.NotRun = note[2]
		}
	}
	return examples, err
}
