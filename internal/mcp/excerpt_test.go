package mcp

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOutputThatFitsIsKeptWhole(t *testing.T) {
	// The é lies across the border of head and tail.
	for _, whole := range []string{"", "short\n", "x" + strings.Repeat("é", maxText/2-1) + "x"} {
		assert.Equal(t, whole, shorten(whole, "Advice."))
	}
}

func TestLongOutputKeepsItsEndsHoweverItIsWritten(t *testing.T) {
	head, tail := strings.Repeat("h", maxText/2), strings.Repeat("t", maxText/2)
	whole := head + strings.Repeat("m", 100_000) + tail
	for _, size := range []int{1, 1000, maxText, len(whole)} {
		var e excerpt
		for piece := range slices.Chunk([]byte(whole), size) {
			n, err := e.Write(piece)
			require.NoError(t, err)
			require.Equal(t, len(piece), n)
		}
		assert.Equal(t, head+"\n[… 100000 of 116384 bytes left out. Advice. …]\n"+tail, e.text("Advice."))
		assert.LessOrEqual(t, cap(e.head)+cap(e.tail), 3*maxText)
	}
}

func TestACutSplitsNoCharacter(t *testing.T) {
	for shift := range utf8.UTFMax {
		padding := strings.Repeat("x", shift)
		whole := padding + strings.Repeat("🙂", maxText) + padding
		parts := strings.Split(shorten(whole, "Advice."), "\n")
		require.Len(t, parts, 3)
		head, note, tail := parts[0], parts[1], parts[2]
		assert.True(t, strings.HasPrefix(whole, head) && utf8.ValidString(head))
		assert.True(t, strings.HasSuffix(whole, tail) && utf8.ValidString(tail))
		assert.Contains(t, note, fmt.Sprintf(" %d of %d bytes", len(whole)-len(head)-len(tail), len(whole)))
	}
}

func TestInvalidUTF8IsReplaced(t *testing.T) {
	assert.Equal(t, "a\ufffdb", shorten("a\xff\xfeb", "Advice."))
}
