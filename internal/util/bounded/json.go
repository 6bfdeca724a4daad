package bounded

import (
	"fmt"
	"iter"
)

// A bound on the size of JSON is none on its memory: two bytes can stand for an element of a hundred.
const (
	MaxDepth = 64
	// MaxValues has room for the longest command, given as arguments of one letter.
	MaxValues = 250_000
)

// CheckJSON refuses text that nests too deeply, or that has more than most values. It allocates nothing, and leaves the syntax to a decoder.
func CheckJSON(text []byte, most int) error {
	count := 0
	for depth := range Values(text) {
		if count++; depth > MaxDepth {
			return fmt.Errorf("its JSON is over %d levels deep", MaxDepth)
		} else if count > most {
			return fmt.Errorf("its JSON has over %d values", most)
		}
	}
	return nil
}

// Values yields the depth of each member and element in JSON, and whether it is an element. That holds until one lies deeper than MaxDepth.
func Values(text []byte) iter.Seq2[int, bool] {
	return func(yield func(depth int, inArray bool) bool) {
		// arrays has a bit for each open level, the innermost lowest.
		var arrays uint64
		depth, awaited := 0, false
		for i := 0; i < len(text); i++ {
			c := text[i]
			if c <= ' ' {
				continue
			} else if awaited && c != ']' && c != '}' && !yield(depth, arrays&1 == 1) {
				return
			}
			switch awaited = c == ',' || c == '[' || c == '{'; c {
			case '[':
				depth, arrays = depth+1, arrays<<1|1
			case '{':
				depth, arrays = depth+1, arrays<<1
			case ']', '}':
				depth, arrays = depth-1, arrays>>1
			case '"':
				i = endOfString(text, i)
			}
		}
	}
}

func endOfString(text []byte, at int) int {
	for at++; at < len(text) && text[at] != '"'; at++ {
		if text[at] == '\\' {
			at++
		}
	}
	return at
}
