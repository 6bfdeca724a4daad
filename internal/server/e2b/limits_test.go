package e2b

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

func TestDenseJSONIsRefusedBeforeItIsDecoded(t *testing.T) {
	body := []byte(`{"steps": [` + strings.Repeat("{},", 1<<20) + "{}]}")
	fuzztest.Within(t, 64<<10, func() {
		require.ErrorContains(t, unmarshal(body, &buildRequest{}), "over 250000 values")
		require.ErrorContains(t, jsonCodec("json").Unmarshal(body, &buildRequest{}), "over 250000 values")
	})
}

// FuzzDataFrame checks that nothing that a guest's interpreter displays can break a result's line, or make it much larger.
func FuzzDataFrame(f *testing.F) {
	f.Add(`{"columns": ["a", 1, "a"], "data": [[1, {}, null], [2, [], "x"]]}`, `'text'`)
	f.Add(`{"columns": ["a", "b"], "data": [[1]]}`, `"`)
	f.Fuzz(func(t *testing.T, rows, text string) {
		sent, err := json.Marshal(richResult(map[string]string{"application/json": rows, "text/html": "<table>", "text/plain": text}))
		require.NoError(t, err)
		require.NotContains(t, string(sent), "\n", "an event is one line")
		require.LessOrEqual(t, len(sent), 100+10*(len(rows)+len(text)))
	})
}
