package egress

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestASecretCannotBeBoundToUDP(t *testing.T) {
	_, err := ParseHosts([]string{"a.test", "a.test:443/udp"})
	require.ErrorContains(t, err, "/udp")
}

func TestThePlaceholdersFilledInOneRequestAreLimited(t *testing.T) {
	bound := Binding{Placeholder: "placeholder", Value: "the-real-value"}
	seen := make(chan string, 1)
	upstream := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		seen <- r.Header.Get("One") + r.Header.Get("Two")
	}))
	defer upstream.Close()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, upstream.URL, nil)
	require.NoError(t, err)
	request.Header.Set("One", strings.Repeat(bound.Placeholder, 5))
	request.Header.Set("Two", strings.Repeat(bound.Placeholder, 5))

	transport := &secretTransport{Transport: &http.Transport{DisableKeepAlives: true}, bindings: []Binding{bound}}
	reply, err := transport.RoundTrip(request)
	require.NoError(t, err)
	require.NoError(t, reply.Body.Close())

	headers := <-seen
	require.Equal(t, 8, strings.Count(headers, bound.Value))
	require.Equal(t, 2, strings.Count(headers, bound.Placeholder))
}
