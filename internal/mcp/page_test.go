package mcp

import (
	"bufio"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPages(t *testing.T) {
	long, line := "x"+strings.Repeat("é", maxText), strings.Repeat("x", 1023)+"\n"
	for name, test := range map[string]struct {
		file         string
		first, limit int
		want         string
	}{
		"whole":            {"a\nb", 1, 0, "a\nb"},
		"empty":            {"", 1, 0, "[The file has 0 lines.]"},
		"middle":           {"a\nb\nc\nd\n", 2, 2, "b\nc\n[Lines 2 to 3. More follow: go on with offset=4.]"},
		"limit at the end": {"a\nb\n", 2, 1, "b\n"},
		"past the end":     {"a\nb\n", 9, 0, "[The file has 2 lines.]"},
		"no last newline":  {"a\nb", 3, 0, "[The file has 2 lines.]"},
		"exactly full":     {strings.Repeat(line, 16), 1, 0, strings.Repeat(line, 16)},
		"more than fits":   {strings.Repeat(line, 17), 1, 0, strings.Repeat(line, 16) + "[Lines 1 to 16. More follow: go on with offset=17.]"},
		"after long line":  {long + "\nb\n", 2, 0, "b\n"},
		"a long line": {long, 1, 0, long[:maxText-1] +
			"\n[Line 1 is cut after 16383 bytes. Get the rest with exec and `cut -b`, or go on with offset=2.]"},
	} {
		page, err := readPage(bufio.NewReader(strings.NewReader(test.file)), test.first, test.limit)
		require.NoError(t, err, name)
		assert.Equal(t, test.want, page, name)
	}
}

func TestAPageReadsLittleOfAHugeFile(t *testing.T) {
	file := strings.NewReader(strings.Repeat("line\n", 1<<20))
	_, err := readPage(bufio.NewReader(file), 100, 0)
	require.NoError(t, err)
	assert.Less(t, int(file.Size())-file.Len(), 2*maxText)
}

func TestABrokenDownloadIsAnError(t *testing.T) {
	for _, first := range []int{1, 5} {
		_, err := readPage(bufio.NewReader(io.MultiReader(strings.NewReader("a\n"), iotest.ErrReader(assert.AnError))), first, 0)
		assert.ErrorIs(t, err, assert.AnError)
	}
}

func TestBinaryIsToldFromText(t *testing.T) {
	for start, want := range map[string]bool{
		"": false, "BMI,age\n": false, "caf\xe9 au lait": false, "\x1b[1mbold": false,
		"\x7fELF\x02\x00": true, "%PDF-1.7\n%\xe2\xe3\xcf\xd3\n": true,
	} {
		assert.Equal(t, want, isBinary([]byte(start)), "%q", start)
	}
}
