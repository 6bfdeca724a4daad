package textfile

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"a€\n", "\ufeffa€\r\n", "a€\r",
		"\xff\xfea\x00\xac\x20\r\x00\n\x00", "\xfe\xff\x00a\x20\xac\x00\n", "a\x00\xac\x20\n\x00", "\x00a\x20\xac\x00\n",
	} {
		text, err := Decode([]byte(saved))
		assert.NoError(t, err)
		assert.Equal(t, "a€\n", string(text), "%q", saved)
	}
	_, err := Decode([]byte("fine\ncaf\xe9"))
	assert.ErrorContains(t, err, "line 2")
}
