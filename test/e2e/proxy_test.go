package e2e

import (
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// startCompanyProxy starts an HTTP CONNECT proxy for the user "me" with the password "hunter2". Only this proxy can resolve outside.test.
func (i *mockInternet) startCompanyProxy() (address string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte("me:hunter2")) {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		i.note("tunnel " + r.Host)
		target, err := net.Dial("tcp", strings.Replace(r.Host, "outside.test", addressB, 1))
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer target.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if !assert.NoError(i.t, err) {
			return
		}
		defer client.Close()
		fmt.Fprintf(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(target, client)
			_ = target.(*net.TCPConn).CloseWrite()
		}()
		_, _ = io.Copy(client, target)
	}))
	i.t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestEgressThroughACompanysProxy(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		proxy := i.startCompanyProxy()
		i.t.Setenv("HTTPS_PROXY", "http://me:hunter2@"+proxy)
		i.t.Setenv("NO_PROXY", "b.test")
		b := newNode(t).createAllowing("shell", "*")
		require.Equal(t, addressA+":80 ", b.fetch("a.test"))
		require.Equal(t, addressA+":80 ", b.fetch(addressA))
		require.Equal(t, "hello from "+addressA+":7000", b.sh("nc a.test 7000 < /dev/null"))
		require.Equal(t, addressB+":80 ", b.fetch("b.test"))
		for _, name := range []string{"private.test", "link.test", "outside.test"} {
			b.refused("wget -qO- http://" + name)
		}
		require.Equal(t, []string{addressA + ":80", addressA + ":80", addressA + ":7000"}, i.tunnels())

		b = newNode(t, "--proxy-by-name").createAllowing("python", "*")
		require.Equal(t, addressA+":443 "+addressB+":443 "+addressB+":443 "+addressB+":80 ",
			b.sh("curl -sk https://a.test https://b.test https://outside.test http://outside.test"))
		b.refused("curl -sk https://private.test")
		require.Equal(t, []string{"a.test:443", "outside.test:443", "outside.test:80"}, i.tunnels()[3:])

		i.t.Setenv("HTTPS_PROXY", "http://me:hunter3@"+proxy)
		b = newNode(t).createAllowing("shell", "a.test")
		require.Contains(t, b.refused("wget -qO- http://a.test"), "502")
		require.Contains(t, b.logs(), "HTTPS_PROXY answered 407")
		require.NotContains(t, b.logs(), "hunter")
	})
}

// tunnels lists the targets that the company's proxy was asked for.
func (i *mockInternet) tunnels() (targets []string) {
	for line := range strings.Lines(i.log()) {
		if target, found := strings.CutPrefix(line, "tunnel "); found {
			targets = append(targets, strings.TrimSpace(target))
		}
	}
	return targets
}
