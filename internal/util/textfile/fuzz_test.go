package textfile

import (
	"bytes"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"\ufeffa\r\nb\r", "\xff\xfea\x00\r\x00\n\x00", "\x00a\xd8\x3d\xde\x00", "caf\xe9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode(raw)
		if utf8.Valid(raw) && !bytes.ContainsAny(raw, "\r\x00\ufeff") {
			require.NoError(t, err)
			require.Equal(t, string(raw), string(text), "clean text stays as it is")
		}
		require.True(t, utf8.Valid(text) && !bytes.ContainsAny(text, "\r\x00"))
	})
}

func TestLinesCostNoMemoryOfTheirOwn(t *testing.T) {
	raw := bytes.Repeat([]byte("\n"), 1<<20)
	fuzztest.Within(t, 4*len(raw), func() {
		_, err := Decode(raw)
		require.NoError(t, err)
	})
}
