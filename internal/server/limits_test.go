package server

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/test/fuzztest"
)

func decodeBody(body io.Reader, into any) error {
	return (&exchange{Request: httptest.NewRequest(http.MethodPost, "/", body), bodies: httpserve.NewBudget()}).decode(into)
}

func TestABodyIsReadNoFurtherThanItsLimit(t *testing.T) {
	source := &fuzztest.Flood{Head: `{"name": "`, Unit: "a"}
	fuzztest.Within(t, 8*maxBody, func() { require.ErrorContains(t, decodeBody(source, &api.CreateRequest{}), "over 32 MiB") })
	require.Equal(t, maxBody+1, source.Taken)
}

func TestADenseBodyIsRefusedBeforeItIsDecoded(t *testing.T) {
	for want, body := range map[string]string{
		"over 250000 values":  `{"build_steps": [` + strings.Repeat("{},", 1<<20) + "{}]}",
		"over 64 levels deep": strings.Repeat("[", 1<<20),
	} {
		fuzztest.Within(t, 12*len(body), func() { require.ErrorContains(t, decodeBody(strings.NewReader(body), &api.TemplateRequest{}), want) })
	}
}

// FuzzRequest covers the types that have their own JSON decoding: quantities, secrets and outputs.
func FuzzRequest(f *testing.F) {
	f.Add("\ufeff" + `{"cpu": 1.5, "memory": "1 GiB", "secrets": {"A": "a", "B": {"value": "b", "hosts": ["a.test"]}}, "outputs": ["a", {"git": {"remote": "r"}}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		var request, again api.CreateRequest
		if err := decodeBody(strings.NewReader(body), &request); err != nil {
			require.True(t, api.HasCode(err, api.CodeInvalidInput))
			return
		}
		first, _ := json.Marshal(request)
		require.NoError(t, decodeBody(bytes.NewReader(first), &again))
		second, _ := json.Marshal(again)
		require.Equal(t, string(first), string(second), "a request must survive being encoded again, as a gateway does")
		if size, err := request.Memory.MiB(); err == nil {
			same, err := api.Mebibytes(size).MiB()
			require.True(t, err == nil && same == size && size >= 0)
		}
	})
}
