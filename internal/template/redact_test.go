package template

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/api"
)

func TestRedactor(t *testing.T) {
	r := newRedactor(map[string]api.BuildSecret{"short": []byte("Hunter2\n"), "file": []byte("{\n  token=0123456789abcdefghijklmn\r\n}\n")})
	for text, want := range map[string]string{
		"a Hunter2, a hunter2.test":         "a [secret], a [secret].test",
		"Bearer 0123456789abcdefghijklmn {": "Bearer [secret] {",
		"cut short: token=0123456789ab":     "cut short: [secret]",
		"a token=other é":                   "a token=other é",
	} {
		assert.Equal(t, want, r.redact(text))
	}
	failure := api.AsError(r.redactError(api.Invalid("a", "denied hunter2", "").With("output", "Hunter2")))
	assert.Equal(t, []any{"denied [secret]", "[secret]"}, []any{failure.Cause, failure.Context["output"]})
	assert.Equal(t, context.Canceled, r.redactError(context.Canceled))
}
