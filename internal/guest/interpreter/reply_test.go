package interpreter

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestAReplyParsesTheSameHoweverItIsSplit(t *testing.T) {
	stdout := []byte(strings.ReplaceAll("old\x00OTHERE\n~B\na\x00\x00MA~+{\"forms\": {\"te\nb\n~.xt/plain\": \"1\"}}\n~+{\"cut\n~.\nc~E\nlate", "~", "\x00MARK"))
	for size := 1; size <= len(stdout); size++ {
		var printed []byte
		var shown []api.Display
		r := newReply("MARK", func(event api.Event) {
			printed = append(printed, event.Data...)
			if event.Display != nil {
				shown = append(shown, *event.Display)
			}
		})
		for chunk := range slices.Chunk(stdout, size) {
			require.NoError(t, r.take(api.Event{Type: api.EventStdout, Data: chunk}))
		}
		require.ErrorIs(t, r.take(api.Event{Type: api.EventStderr, Data: []byte("\x00MARKB\n\x00MARKE\n")}), errAnswered)
		require.Equal(t, "a\x00\x00MAb\nc", string(printed), size)
		require.Equal(t, []api.Display{{Mime: "text/plain", Data: "1"}}, shown, size)
		require.True(t, r.truncated)
	}
}
