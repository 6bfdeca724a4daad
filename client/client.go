// Package client is the Go client of the mitos API.
//
// Every error that it returns is an *api.Error, or that of the caller's context, reader or writer.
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

// Client is safe for concurrent use.
type Client struct {
	choice Choice
	// server names a server that is no cluster in errors.
	server   string
	base     string
	http     *http.Client
	progress func(string)
}

func (c *Client) aim(address string) error {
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
		return api.Invalid("server URL", "it is not of a known form", "Set --url or MITOS_URL to http://HOST:PORT, https://HOST, unix://PATH or local.")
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

func (c *Client) refusal(ctx context.Context, response *http.Response) error {
	defer response.Body.Close()
	body := kubeapi.ReadRefusal(response)
	var refusal api.ErrorResponse
	if json.Unmarshal(body, &refusal) == nil && refusal.Error != nil {
		return refusal.Error
	} else if c.InCluster() {
		return c.choice.cluster.GatewayRefusal(c.choice.namespace, response.StatusCode, body)
	}
	return c.broken(ctx, fmt.Errorf("it answered %s, and not as mitos does", response.Status))
}

func (c *Client) broken(ctx context.Context, err error) error {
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
		return api.NewError(api.CodeUnreachable, "cannot trust "+c.server, err.Error(), "If a private CA signed its certificate, set SSL_CERT_FILE to that CA's.")
	}
	return api.NewError(api.CodeUnreachable, "no whole answer from "+c.server, err.Error(),
		"Check that forkd runs there, or set MITOS_URL=local to use a daemon on this machine.")
}
