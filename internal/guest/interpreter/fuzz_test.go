package interpreter

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/test/fuzztest"
)

type parsed struct {
	printed   string
	shown     []api.Display
	failure   *api.CodeError
	truncated bool
}

func parse(stdout []byte, size int) (h parsed) {
	r := newReply("MARK", func(event api.Event) {
		h.printed += string(event.Data)
		if event.Display != nil {
			h.shown = append(h.shown, *event.Display)
		}
	})
	for chunk := range slices.Chunk(stdout, size) {
		_ = r.take(api.Event{Type: api.EventStdout, Data: chunk}) // take returns an error only once stderr has ended too
	}
	h.failure, h.truncated = r.failure, r.truncated
	return h
}

// In the fuzzed text, a tilde stands for the start of a frame.
func FuzzReply(f *testing.F) {
	f.Add("old~B\na\x00MA~+{\"forms\":{\"a\":\"1\",\n~.\"b\":\"2\"},\"main\":true}\n~.{\"error\":{\"name\":\"E\"}}\n~.[\n~\nb~E\nlate", uint8(2))
	f.Fuzz(func(t *testing.T, text string, size uint8) {
		stdout := []byte(strings.ReplaceAll(text, "~", "\x00MARK"))
		stdout = stdout[:min(len(stdout), maxFrame)]
		whole := parse(stdout, maxFrame)
		require.Equal(t, whole, parse(stdout, int(size)+1), "the result must not depend on how the output is split")
		if !bytes.Contains(stdout, []byte("\x00MARKB")) {
			require.Empty(t, whole.printed, "only what follows a begin is the cell's")
		}
	})
}

func TestWhatACellShowsIsBounded(t *testing.T) {
	r := newReply("MARK", func(api.Event) { t.Error("something was shown") })
	send := func(text string) { require.NoError(t, r.take(api.Event{Type: api.EventStdout, Data: []byte(text)})) }

	part := "\x00MARK+" + strings.Repeat("a", 1<<20) + "\n"
	for range maxMessage>>20 + 4 {
		send(part)
	}
	require.LessOrEqual(t, len(r.message), maxMessage)
	send("\x00MARK.\n")
	require.True(t, r.truncated)

	r.truncated = false
	dense := "\x00MARK." + `{"forms":{` + strings.Repeat(`"a":"",`, bounded.MaxValues) + `"b":""}}` + "\n"
	fuzztest.Within(t, 5*len(dense), func() { send(dense) })
	require.True(t, r.truncated)

	send("\x00MARK+" + strings.Repeat("a", maxFrame))
	require.Empty(t, r.stdout.held)
}
