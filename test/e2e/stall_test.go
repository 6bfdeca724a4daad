package e2e

import (
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The time limits themselves are tested in internal/util/httpserve, with a fake clock.

func TestHTTPDropsACallerWithoutAToken(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	const halfABody = "Host: a\r\nContent-Length: 100\r\n\r\n{"
	var callers sync.WaitGroup
	for _, request := range []string{
		"GET /v1/sandboxes HTTP/1.1\r\nHost: a\r\n\r\n",
		"POST /v1/sandboxes HTTP/1.1\r\n" + halfABody,
		"POST /sandboxes HTTP/1.1\r\n" + halfABody,
		"POST /process.Process/Start HTTP/1.1\r\nE2b-Sandbox-Id: sb-a\r\n" + halfABody,
		"POST /execute HTTP/1.1\r\nX-Sandbox-Id: a\r\n" + halfABody,
	} {
		conn, err := net.Dial("tcp", strings.TrimPrefix(n.URL, "http://"))
		require.NoError(t, err)
		callers.Go(func() {
			defer conn.Close()
			_, err := io.WriteString(conn, request)
			assert.NoError(t, err)
			// This returns only once the daemon has closed the connection.
			reply, err := io.ReadAll(conn)
			assert.NoError(t, err)
			assert.Regexp(t, `(?s)^HTTP/1.1 401 .*Connection: close`, string(reply), request)
		})
	}
	callers.Wait()
}
