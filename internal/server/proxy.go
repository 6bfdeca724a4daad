package server

// This file is the reverse proxy to HTTP servers in guests. The route for ports, the previews and the dialects all use it.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/socket"
)

// proxyOnSharedOrigin serves a guest's replies below a prefix of the API's own origin.
// A guest is not trusted, so this removes everything from its replies that could affect that origin in a browser.
func (x *exchange) proxyOnSharedOrigin(guest service.Guest, port int, prefix, escapedPath string) error {
	return x.proxy(guest, port, escapedPath, func(request *http.Request) {
		request.Header.Del("Authorization")
		request.Header.Del("Cookie")
	}, func(reply *http.Response) {
		for name := range reply.Header {
			if actsOnOrigin(name) {
				reply.Header.Del(name)
			}
		}
		reply.Header.Set("Content-Security-Policy", "sandbox")
		// A client that follows a redirect to this server sends its token along. So no redirect may lead outside this port's prefix.
		location := reply.Header.Get("Location")
		reply.Header.Del("Location")
		if location != "" {
			if within, ours := withinGuest(reply, location); ours {
				reply.Header.Set("Location", prefix+within)
			} else {
				reply.Header.Set("Guest-Location", location)
			}
		}
	})
}

// actsOnOrigin reports whether a reply's header could change how a browser treats the whole origin.
func actsOnOrigin(header string) bool {
	return strings.HasPrefix(header, "Access-Control-") || slices.Contains([]string{
		"Set-Cookie", "Clear-Site-Data", "Service-Worker-Allowed", "Strict-Transport-Security", "Alt-Svc", "Refresh", "Link",
		"Nel", "Report-To", "Reporting-Endpoints", "Www-Authenticate", "X-Content-Type-Options",
	}, header)
}

// withinGuest returns the clean path and the query that a redirect leads to, if it stays on the guest's server.
func withinGuest(reply *http.Response, location string) (string, bool) {
	target, err := reply.Request.URL.Parse(location)
	if err != nil || target.Port() != reply.Request.URL.Port() || !httpauth.IsLoopback(target.Host) {
		return "", false
	}
	clean := path.Clean("/" + target.Path)
	if strings.HasSuffix(target.Path, "/") && clean != "/" {
		clean += "/"
	}
	return (&url.URL{Path: clean, RawQuery: target.RawQuery, Fragment: target.Fragment}).String(), true
}

// proxy passes the exchange on to a server in the guest, WebSockets included.
func (x *exchange) proxy(guest service.Guest, port int, escapedPath string, onRequest func(*http.Request), onReply func(*http.Response)) (failure error) {
	conn, err := guest.Dial(x.Context(), port)
	if err != nil {
		return err
	}
	defer conn.Close()
	// Without this, the server would close the request's body as soon as the reply began, and the transport would then close the connection.
	_ = http.NewResponseController(x.w).EnableFullDuplex() // it fails only for HTTP/2, which does not need it
	transport := &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return guestConn{conn}, nil },
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 1 << 20,
	}
	(&httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(r *httputil.ProxyRequest) {
			// Development servers refuse hosts that they do not know.
			target := &url.URL{Scheme: "http", Host: fmt.Sprint("localhost:", port), RawPath: escapedPath, RawQuery: r.In.URL.RawQuery}
			target.Path, _ = url.PathUnescape(escapedPath) // it came from a URL that parsed
			r.Out.URL, r.Out.Host = target, ""
			httpauth.HideSocketToken(r.Out.Header)
			onRequest(r.Out)
		},
		ModifyResponse: func(reply *http.Response) error { onReply(reply); return nil },
		ErrorHandler:   func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err },
	}).ServeHTTP(x.w, x.Request)
	if _, known := errors.AsType[*api.Error](failure); failure != nil && !known {
		return api.NewError(api.CodePortClosed, fmt.Sprintf("port %d of the sandbox gave no HTTP reply", port), fmt.Sprintf("%.200s", failure),
			"Check the server on that port. For another protocol, use `mitos sandbox port-forward`.")
	}
	return failure
}

// guestConn makes a connection to a guest into a net.Conn. An http.Transport uses neither its addresses nor its deadlines.
type guestConn struct{ socket.Conn }

func (guestConn) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (guestConn) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (guestConn) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (guestConn) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (guestConn) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }

// proxyOnOwnOrigin serves a guest's replies at a host name that leads only to this port. The guest never sees a token of the API.
func (x *exchange) proxyOnOwnOrigin(guest service.Guest, port int, apiToken string) error {
	return x.proxy(guest, port, x.URL.EscapedPath(), func(request *http.Request) {
		if token := httpauth.BearerToken(x.Header); anyToken.MatchString(token) || apiToken != "" && httpauth.EqualSecrets(token, apiToken) {
			request.Header.Del("Authorization")
		}
		// The guest's server believes that it is at localhost. A request from one of its own pages must look same-origin to it.
		if _, host, _ := strings.Cut(request.Header.Get("Origin"), "://"); strings.EqualFold(host, x.Host) {
			request.Header.Set("Origin", "http://"+request.URL.Host)
		}
	}, func(reply *http.Response) {
		// Without this, following a link would reveal the URL, which is the credential.
		reply.Header.Set("Referrer-Policy", "same-origin")
		if location := reply.Header.Get("Location"); location != "" {
			if within, ours := withinGuest(reply, location); ours {
				reply.Header.Set("Location", within)
			}
		}
	})
}
