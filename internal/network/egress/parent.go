package egress

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpproxy"
)

const (
	tunnelTimeout  = 30 * time.Second
	maxTunnelReply = 16 << 10
)

// ParentProxy is the HTTP proxy through which the host reaches the internet.
//
// It is only ever asked for a CONNECT tunnel. So a guest never talks to the proxy itself, whose error pages may quote its password.
type ParentProxy struct {
	// address is HOST:PORT. authorization is a whole header line, or empty.
	address, authorization string
	// tls is nil for a proxy that speaks plain HTTP.
	tls *tls.Config
	// applies returns nil for a URL that NO_PROXY covers.
	applies func(*url.URL) (*url.URL, error)
	// byName makes the proxy look names up. Otherwise it is given the address that the allowlist has checked.
	byName bool
}

// ParentProxyFromEnvironment returns the proxy that HTTPS_PROXY names, or nil. No error quotes that variable, which may hold a password.
func ParentProxyFromEnvironment(byName bool) (*ParentProxy, error) {
	text := cmp.Or(os.Getenv("HTTPS_PROXY"), os.Getenv("https_proxy"))
	if text == "" {
		return nil, nil
	}
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	parsed, err := url.Parse(text)
	// An @ after the host means that a password has a / or a # that was not escaped.
	if err != nil || parsed.Hostname() == "" || strings.Contains(parsed.Path+parsed.RawQuery+parsed.Fragment, "@") {
		return nil, errors.New("HTTPS_PROXY is not a URL; write it as http://USER:PASSWORD@HOST:PORT, with the password percent-encoded")
	}
	defaultPort := map[string]string{"http": "80", "https": "443"}[parsed.Scheme]
	if defaultPort == "" {
		return nil, errors.New("HTTPS_PROXY is not an http:// or https:// URL; name an HTTP proxy there")
	}
	proxy := &ParentProxy{address: net.JoinHostPort(parsed.Hostname(), cmp.Or(parsed.Port(), defaultPort)), byName: byName}
	proxy.applies = (&httpproxy.Config{HTTPSProxy: proxy.address, NoProxy: httpproxy.FromEnvironment().NoProxy}).ProxyFunc()
	if parsed.Scheme == "https" {
		proxy.tls = &tls.Config{ServerName: parsed.Hostname()}
	}
	if parsed.User != nil {
		password, _ := parsed.User.Password()
		proxy.authorization = "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(parsed.User.Username()+":"+password)) + "\r\n"
	}
	return proxy, nil
}

// String returns the proxy's host and port, and never its password.
func (p *ParentProxy) String() string { return p.address }

// carries reports whether a connection goes through the proxy. p may be nil. A connection to a private address never does,
// since from the proxy that address would be a different machine than the rule means.
func (p *ParentProxy) carries(to destination) bool {
	if p == nil || to.class != public {
		return false
	}
	port := strconv.Itoa(int(to.address.Port()))
	for _, host := range []string{to.name, to.address.Addr().String()} {
		if host == "" {
			continue
		}
		if via, _ := p.applies(&url.URL{Scheme: "https", Host: net.JoinHostPort(host, port)}); via == nil {
			return false
		}
	}
	return true
}

// tunnel asks the proxy to connect to a destination.
func (p *ParentProxy) tunnel(ctx context.Context, to destination) (stream, error) {
	target := to.address.String()
	if p.byName && to.name != "" {
		target = fmt.Sprint(to.name, ":", to.address.Port())
	}
	ctx, cancel := context.WithTimeout(ctx, tunnelTimeout)
	defer cancel()
	dialled, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", p.address)
	if err != nil {
		return nil, fmt.Errorf("%w cannot be reached: %w", errParentProxy, err)
	}
	conn := dialled.(stream)
	if p.tls != nil {
		conn = tls.Client(dialled, p.tls)
	}
	stopWatching := context.AfterFunc(ctx, func() { dialled.Close() })
	status, err := p.askForTunnel(conn, target)
	if !stopWatching() {
		err = ctx.Err()
	}
	if err == nil && status/100 == 2 {
		return conn, nil
	}
	dialled.Close()
	if err != nil {
		return nil, fmt.Errorf("%w gave no usable answer: %w", errParentProxy, err)
	}
	return nil, fmt.Errorf("%w answered %d %s%s", errParentProxy, status, http.StatusText(status), p.remedyFor(status))
}

// errParentProxy begins every error of a tunnel.
var errParentProxy = errors.New("the server's HTTPS_PROXY")

func (p *ParentProxy) remedyFor(status int) string {
	switch {
	case status == http.StatusProxyAuthRequired:
		return "; check its user and password"
	case !p.byName:
		return "; if it takes only host names, give forkd --proxy-by-name"
	}
	return ""
}

// askForTunnel returns the status of the proxy's reply. Nothing else of the reply is kept, since it may repeat the request.
func (p *ParentProxy) askForTunnel(conn net.Conn, target string) (status int, _ error) {
	if _, err := fmt.Fprintf(conn, "CONNECT %[1]s HTTP/1.1\r\nHost: %[1]s\r\n%[2]s\r\n", target, p.authorization); err != nil {
		return 0, err
	}
	// The reply is read a byte at a time, since the data of a server that speaks first may follow it at once.
	var header []byte
	for next := make([]byte, 1); !bytes.HasSuffix(header, []byte("\n\r\n")) && !bytes.HasSuffix(header, []byte("\n\n")); header = append(header, next[0]) {
		if len(header) == maxTunnelReply {
			return 0, errors.New("its reply is too long")
		}
		if _, err := io.ReadFull(conn, next); err != nil {
			return 0, err
		}
	}
	reply, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(header)), &http.Request{Method: http.MethodConnect})
	if err != nil {
		return 0, errors.New("its reply is not HTTP")
	}
	reply.Body.Close()
	return reply.StatusCode, nil
}
