package e2e

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// guestServer echoes each request, and adds headers that would affect the origin that serves the reply. It also echoes one WebSocket message.
const guestServer = `
import base64, hashlib, http.server, urllib.parse

class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if key := self.headers["Sec-WebSocket-Key"]:
            return self.echo_message(key)
        body = f"{self.requestline}\n{self.headers}".encode() + self.rfile.read(int(self.headers["Content-Length"] or 0))
        _, redirect, target = self.path.partition("/to?")
        self.send_response(307 if redirect else 200)
        for name, value in [("Content-Length", len(body)), ("Set-Cookie", "a=b"), ("Access-Control-Allow-Origin", "*"),
                            ("Content-Security-Policy", "sandbox allow-scripts allow-same-origin")]:
            self.send_header(name, value)
        for location in urllib.parse.unquote(target).split(",") if redirect else []:
            self.send_header("Location", location)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def echo_message(self, key):
        self.send_response(101)
        digest = hashlib.sha1((key + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11").encode()).digest()
        for name, value in [("Upgrade", "websocket"), ("Connection", "Upgrade"), ("Sec-WebSocket-Accept", base64.b64encode(digest).decode())]:
            self.send_header(name, value)
        self.end_headers()
        length, mask = self.rfile.read(2)[1] & 127, self.rfile.read(4)
        text = bytes(byte ^ mask[i % 4] for i, byte in enumerate(self.rfile.read(length))) + f" {self.headers['Sec-WebSocket-Protocol']}".encode()
        self.wfile.write(bytes([0x81, len(text)]) + text)

server = http.server.ThreadingHTTPServer(("127.0.0.1", 8000), Handler)
open("listening", "w")
server.serve_forever()
`

func fetch(t *testing.T, method, target, host, body string, headers ...string) (http.Header, int, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, target, strings.NewReader(body))
	require.NoError(t, err)
	request.Host = host
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	require.NoError(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.Header, response.StatusCode, string(content)
}

func asSubprotocol(token string) []string {
	return []string{api.SocketProtocol, api.SocketTokenPrefix + base64.RawURLEncoding.EncodeToString([]byte(token))}
}

func TestHTTPPortsAndPreviews(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	parent := n.python()
	parent.write("server.py", guestServer)
	parent.start("python server.py", false)
	parent.awaitFile("listening")
	b := parent.fork(1)[0]
	prefix := "/v1/sandboxes/" + b.ID + "/ports/8000"
	auth := []string{"Authorization", "Bearer " + b.Token}

	upload := strings.Repeat("€", 200_000)
	header, status, body := fetch(t, "POST", n.URL+prefix+"/a%2Fb/c?x=1;y", "", upload, append(auth, "Cookie", "console=secret")...)
	require.Equal(t, 200, status, body)
	assert.True(t, strings.HasPrefix(body, "POST /a%2Fb/c?x=1;y HTTP/1.1\nHost: localhost:8000\n") && strings.HasSuffix(body, upload), "%.200s", body)
	assert.NotRegexp(t, b.Token+"|secret", body)
	assert.Equal(t, []string{"sandbox"}, header.Values("Content-Security-Policy"))
	assert.Empty(t, header.Get("Set-Cookie")+header.Get("Access-Control-Allow-Origin"))

	for target, want := range map[string]string{
		"/next?a=b": prefix + "/next?a=b", "http://localhost:8000/dir/": prefix + "/dir/", "/%2e%2e/%2e%2e/exec": prefix + "/exec", n.URL + "/v1/sandboxes": "", ",/v1/sandboxes": "",
	} {
		header, _, _ = fetch(t, "GET", n.URL+prefix+"/to?"+url.PathEscape(target), "", "", auth...)
		assert.Equal(t, want, strings.Join(header.Values("Location"), ","), target)
	}
	assert.Equal(t, "unauthorized", n.call(parent.Token, "GET "+prefix+"/", "").code())
	assert.Equal(t, "port_closed", n.call(b.Token, "GET "+strings.Replace(prefix, "8000", "9", 1)+"/x", "").code())

	conn, _, err := websocket.Dial(t.Context(), n.URL+prefix+"/", &websocket.DialOptions{Subprotocols: asSubprotocol(b.Token)}) //nolint:bodyclose // Dial closes the body
	require.NoError(t, err)
	defer conn.CloseNow() //nolint:errcheck // the guest has hung up
	require.NoError(t, conn.Write(t.Context(), websocket.MessageText, []byte("hello")))
	_, echoed, err := conn.Read(t.Context())
	require.NoError(t, err)
	assert.Equal(t, "hello mitos", string(echoed))

	preview, err := url.Parse(n.call(b.Token, "POST /v1/sandboxes/"+b.ID+"/previews", `{"port": 8000}`).json["url"].(string))
	require.NoError(t, err)
	listener := "http://127.0.0.1:" + preview.Port()
	header, status, body = fetch(t, "GET", listener+"/v1/sandboxes", preview.Host, "", "Authorization", "Bearer "+serverToken)
	require.Equal(t, 200, status, body)
	assert.Contains(t, body, "GET /v1/sandboxes HTTP")
	assert.NotContains(t, body, serverToken)
	assert.Equal(t, "a=b", header.Get("Set-Cookie"))
	for _, host := range []string{strings.Replace(preview.Host, b.ID, parent.ID, 1), "9" + preview.Host, "localhost"} {
		_, status, _ = fetch(t, "GET", listener, host, "")
		assert.Equal(t, 404, status, host)
	}
}

func TestHTTPTerminalNeedsAToken(t *testing.T) {
	t.Parallel()
	n := newWebNode(t, serverToken)
	b, other := n.shell(), n.shell()
	for token, want := range map[string]int{"": 401, "wrong": 401, other.Token: 401, b.Token: 101, serverToken: 101} {
		conn, response, _ := websocket.Dial(t.Context(), n.URL+"/v1/sandboxes/"+b.ID+"/pty", &websocket.DialOptions{Subprotocols: asSubprotocol(token)}) //nolint:bodyclose // Dial closes the body
		require.Equal(t, want, response.StatusCode)
		if conn != nil {
			assert.Equal(t, api.SocketProtocol, conn.Subprotocol())
			require.NoError(t, conn.CloseNow())
		}
	}
	assert.Equal(t, "invalid_input", n.call(b.Token, "GET /v1/pty", "").code())
}

func TestPortForwardSurvivesAFork(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	b := n.shell()
	b.start("nc -ll -p 7000 -e sh -c 'cat; echo end'", false)
	b.sh("until netstat -ltn | grep -q 7000; do sleep 0.1; done")

	forward := bed.Command(t.Context(), n.Home, "mitos", "sandbox", "port-forward", b.ID, ":7000")
	output, err := forward.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, forward.Start())
	line, err := bufio.NewReader(output).ReadString('\n')
	require.NoError(t, err)
	address := strings.Fields(line)[0]
	conn, err := net.Dial("tcp", address)
	require.NoError(t, err)
	defer conn.Close()

	sent := randomBytes(sized(4<<20, 256<<10))
	go func() { _, _ = conn.Write(sent); _ = conn.(*net.TCPConn).CloseWrite() }()
	first := make([]byte, 1)
	_, err = conn.Read(first)
	require.NoError(t, err)
	b.fork(1)
	rest, err := io.ReadAll(conn)
	require.NoError(t, err)
	require.True(t, bytes.Equal(append(sent, "end\n"...), append(first, rest...)), "%d bytes came back", len(rest)+1)

	b.terminate()
	late, err := net.Dial("tcp", address)
	require.NoError(t, err)
	defer late.Close()
	require.EqualError(t, forward.Wait(), "exit status 1")
}
