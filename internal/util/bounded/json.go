package bounded

import (
	"fmt"
	"iter"
)

// These bound the structure of JSON. A limit on its size is not enough, since two bytes of text can decode to a hundred bytes of memory.
const (
	MaxDepth = 64
	// MaxValues has room for the longest command, given as arguments of one letter.
	MaxValues = 250_000
)

// CheckJSON refuses text that nests too deeply, or that has more than limit values. It allocates nothing, and leaves the syntax to a decoder.
func CheckJSON(text []byte, limit int) error {
	count := 0
	for depth := range Values(text) {
		count++
		if depth > MaxDepth {
			return fmt.Errorf("its JSON is over %d levels deep", MaxDepth)
		} else if count > limit {
			return fmt.Errorf("its JSON has over %d values", limit)
		}
	}
	return nil
}

// Values yields the depth of each object member and array element in JSON, and whether it is in an array.
// After a value that lies deeper than MaxDepth, inArray is no longer reliable.
func Values(text []byte) iter.Seq2[int, bool] {
	return func(yield func(depth int, inArray bool) bool) {
		// arrays has a bit for each open level, which is set for an array. The lowest bit is the innermost level.
		var arrays uint64
		depth, expectValue := 0, false
		for i := 0; i < len(text); i++ {
			c := text[i]
			if c <= ' ' {
				continue
			} else if expectValue && c != ']' && c != '}' && !yield(depth, arrays&1 == 1) {
				return
			}
			expectValue = c == ',' || c == '[' || c == '{'
			switch c {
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
