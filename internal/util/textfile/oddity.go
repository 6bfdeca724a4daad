package textfile

import (
	"fmt"
	"strings"
	"unicode"
)

// Oddity names something in a line that a parser trips over, and that is easy to miss in text pasted from a web page or a chat.
// It returns words such as "a no-break space (U+00A0)", or "" if the line has nothing of that kind.
func Oddity(line string) string {
	if strings.HasPrefix(strings.TrimSpace(line), "```") {
		return "a Markdown code fence (```)"
	}
	for _, r := range line {
		if name := oddName(r); name != "" {
			return fmt.Sprintf("%s (%U)", name, r)
		}
	}
	return ""
}

// IsHidden reports whether a character looks like a plain space or like nothing at all, but is neither.
func IsHidden(r rune) bool {
	return r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)) || unicode.IsControl(r) && r != '\t' && r != '\n'
}

func oddName(r rune) string {
	switch {
	case r == '\u00a0' || r == '\u2007' || r == '\u202f':
		return "a no-break space"
	case IsHidden(r) && unicode.IsSpace(r):
		return "an unusual space"
	case IsHidden(r):
		return "an invisible character"
	case strings.ContainsRune("‘’‚“”„", r):
		return "a curly quote"
	case strings.ContainsRune("–—−", r):
		return "a long dash"
	case strings.ContainsRune("：，", r):
		return "a full-width punctuation mark"
	}
	return ""
}
