package client

import (
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
)

// Relay forwards a /v1 request or WebSocket to the server, and replaces the request's credentials with this client's.
// The caller must already have authenticated the sender. Relay answers every failure with an api.ErrorResponse.
func (c *Client) Relay(w http.ResponseWriter, request *http.Request) {
	target, _ := url.Parse(c.base) // c.base was validated when the client was made
	var refusal error
	status := http.StatusBadGateway
	(&httputil.ReverseProxy{
		Transport: c.http.Transport, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			// Other headers could carry the sender's credentials, or tell a cluster to act as somebody else.
			header := http.Header{}
			for _, name := range []string{"Accept", "Content-Type", "User-Agent", api.IdempotencyHeader, "Connection", "Upgrade", "Sec-WebSocket-Key", "Sec-WebSocket-Version"} {
				if value := r.Out.Header.Get(name); value != "" {
					header.Set(name, value)
				}
			}
			if r.Out.Header.Get("Sec-WebSocket-Protocol") != "" {
				header.Set("Sec-WebSocket-Protocol", api.SocketProtocol)
			}
			c.authorize(header)
			r.Out.Header = header
		},
		ModifyResponse: func(response *http.Response) error {
			if response.StatusCode >= http.StatusMultipleChoices {
				status, refusal = max(response.StatusCode, http.StatusBadRequest), c.responseError(request.Context(), response)
			}
			return refusal
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			if refusal == nil {
				err = c.connectionError(request.Context(), err)
			}
			httpserve.Fail(w, status, api.AsError(err))
		},
	}).ServeHTTP(w, request)
}
