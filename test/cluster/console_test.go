//go:build cluster

package cluster

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// This test checks only that the console is served. test/console tests the page itself.
func TestTheGatewayServesTheConsole(t *testing.T) {
	s := newSpace(t)
	expect := func(url, token string, status int, text string) {
		t.Helper()
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		require.NoError(t, err)
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		assert.Equal(t, status, response.StatusCode, url)
		assert.Contains(t, string(body), text, url)
	}
	gateway := s.gateway()
	expect(gateway+"/console/", "", http.StatusOK, "<title>mitos console</title>")
	expect(gateway+"/v1/sandboxes", "", http.StatusUnauthorized, "unauthorized")

	cmd := s.program("mitos", "console", "--no-browser")
	output, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it
	link, err := bufio.NewReader(output).ReadString('\n')
	require.NoError(t, err)
	proxy, secret, _ := strings.Cut(strings.TrimSpace(link), "/console/#secret=")
	expect(proxy+"/v1/whoami", secret, http.StatusOK, `"org":"`+s.name+`"`)
	expect(proxy+"/v1/whoami", "", http.StatusUnauthorized, "unauthorized")
}
