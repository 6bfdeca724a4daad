// Package manual reads the code blocks in the manual's pages, so that tests can run them. Its own tests check the pages' links.
//
// HTML comments before a block tell the tests how to treat it. A reader of the rendered page does not see them.
//
//	<!-- given: CODE -->     CODE runs before this block, and before the page's later blocks in the same language
//	<!-- prints: TEXT -->    the block's output must contain TEXT
//	<!-- not run: REASON --> no test can run the block, for this reason
package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Example is one fenced code block, with the comments that apply to it.
type Example struct {
	Line           int
	Language, Code string
	Given, Prints  []string
	NotRun         string
}

// Program returns the code to run: the "given" lines, followed by the block.
func (e Example) Program() string { return strings.Join(append(slices.Clone(e.Given), e.Code), "\n") }

// Pages returns the paths of the manual's pages in the checkout at root.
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

// Read returns a page's code blocks, in order.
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
