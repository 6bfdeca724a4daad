package bounded

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

// countValues counts what Values must yield, using the tokens of package json.
func countValues(decoder *json.Decoder, depth int, into map[[2]int]int) {
	first, _ := decoder.Token()
	if open, nests := first.(json.Delim); nests {
		for decoder.More() {
			if open == '{' {
				_, _ = decoder.Token()
			}
			into[[2]int{depth + 1, int(open)}]++
			countValues(decoder, depth+1, into)
		}
		_, _ = decoder.Token()
	}
}

func FuzzValues(f *testing.F) {
	f.Add([]byte(`{"a": [1, {}, [ ], "],\"[\\", {"b": null}], "c": {"d": [[0]]}}`))
	f.Add([]byte(`]]["\`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if CheckJSON(text, MaxValues) != nil || !json.Valid(text) {
			return
		}
		got, want := map[[2]int]int{}, map[[2]int]int{}
		for depth, inArray := range Values(text) {
			got[[2]int{depth, map[bool]int{true: '[', false: '{'}[inArray]}]++
		}
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.UseNumber()
		countValues(decoder, 0, want)
		require.Equal(t, want, got)
	})
}

func TestJSONAtAndPastItsLimits(t *testing.T) {
	nested := func(depth int) []byte { return []byte(strings.Repeat("[", depth) + "0" + strings.Repeat("]", depth)) }
	require.NoError(t, CheckJSON(nested(MaxDepth), MaxValues))
	require.ErrorContains(t, CheckJSON(nested(MaxDepth+1), MaxValues), "levels deep")
	require.NoError(t, CheckJSON([]byte(`[1, "2,3", {"4": 5}]`), 4))
	require.ErrorContains(t, CheckJSON([]byte(`[1, 2, 3, {"4": 5}]`), 4), "over 4 values")
}

func TestABufferStopsItsSource(t *testing.T) {
	buffer, source := Buffer{Limit: 64 << 10}, &fuzztest.Flood{Unit: "0123456789"}
	_, err := io.Copy(&buffer, source)
	require.ErrorContains(t, err, "over 64 KiB")
	require.Len(t, buffer.Bytes, buffer.Limit)
	require.LessOrEqual(t, source.Taken, 2*buffer.Limit)
}
