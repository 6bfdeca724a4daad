// Package client is the Go client of the mitos API.
//
// Every error that it returns is an *api.Error, or an error from the caller's own context, reader or writer.
package client

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/connect/kubeapi"
	"mitos.run/mitos/internal/util/unixsock"
)

// Client makes requests to one mitos server. It is safe for concurrent use.
type Client struct {
	choice Choice
	// server is the name that errors use for the server. It is empty for a cluster.
	server   string
	base     string
	http     *http.Client
	progress func(string)
}

// setAddress sets up the HTTP transport for a server that is reached directly, not through a cluster.
func (c *Client) setAddress(address string) error {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		MaxIdleConnsPerHost: 32, IdleConnTimeout: time.Minute, TLSHandshakeTimeout: 10 * time.Second,
	}
	c.http = &http.Client{Transport: transport}
	if path, isSocket := strings.CutPrefix(address, "unix://"); isSocket {
		c.server, c.base, transport.Proxy = address, "http://localhost", nil
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) { return unixsock.Dial(ctx, path) }
		return nil
	}
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || parsed.User != nil || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return api.Invalid("server URL", "it is not in a supported format", "Set --url or MITOS_URL to http://HOST:PORT, https://HOST, unix://PATH or local.")
	}
	c.server, c.base = address, strings.TrimSuffix(address, "/")
	return nil
}

// InCluster reports whether requests go through a Kubernetes API server.
func (c *Client) InCluster() bool { return c.choice.cluster != nil }

// Close drops the connections that are kept for reuse.
func (c *Client) Close() {
	if c.InCluster() {
		c.choice.cluster.Close()
	} else {
		c.http.CloseIdleConnections()
	}
}

func (c *Client) authorize(header http.Header) {
	switch {
	case c.choice.token == "":
	case c.InCluster():
		header.Set(api.TokenHeader, c.choice.token)
	default:
		header.Set("Authorization", "Bearer "+c.choice.token)
	}
}

// responseError reads and closes a response that is not a success, and returns its error.
func (c *Client) responseError(ctx context.Context, response *http.Response) error {
	defer response.Body.Close()
	body := kubeapi.ReadRefusal(response)
	var refusal api.ErrorResponse
	if json.Unmarshal(body, &refusal) == nil && refusal.Error != nil {
		return refusal.Error
	} else if c.InCluster() {
		return c.choice.cluster.GatewayRefusal(c.choice.namespace, response.StatusCode, body)
	}
	return c.connectionError(ctx, fmt.Errorf("it answered %s, but not in the format of the mitos API", response.Status))
}

// connectionError explains a connection that failed, or a reply that could not be understood.
func (c *Client) connectionError(ctx context.Context, err error) error {
	if c.InCluster() {
		return c.choice.cluster.Broken(ctx, err)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return api.NewError(api.CodeUnreachable, "cannot trust "+c.server, err.Error(), "If a private CA signed its certificate, set SSL_CERT_FILE to the CA's certificate.")
	}
	return api.NewError(api.CodeUnreachable, "no complete reply from "+c.server, err.Error(),
		"Check that forkd runs there, or set MITOS_URL=local to use a daemon on this machine.")
}
