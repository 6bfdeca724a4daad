package egress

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
	"sync"
	"time"
)

const (
	maxHeader   = 256 << 10
	idleTimeout = 90 * time.Second
)

// carryHTTP checks every request of a connection, since each names its own host.
// Requests are cancelled when reachable ends.
func (p *Proxy) carryHTTP(reachable context.Context, guest net.Conn, meant destination) error {
	transport := p.newTransport(httpPort)
	defer transport.CloseIdleConnections()
	serveHTTP(reachable, guest, func(w http.ResponseWriter, request *http.Request) {
		switch policy, _ := p.current(); {
		case !isName(hostOf(request)):
			refuse(w, p.denyAddress(meant))
		case !policy.allowsName(hostOf(request), tcp, httpPort):
			refuse(w, p.denyName(hostOf(request), httpPort))
		default:
			forward(w, request, "http", transport, nil)
		}
	})
	return nil
}

func hostOf(request *http.Request) string {
	return normalise((&url.URL{Host: request.Host}).Hostname())
}

// newTransport dials one port only, whatever a request says. It verifies TLS against the host's roots.
func (p *Proxy) newTransport(port uint16) *http.Transport {
	return &http.Transport{
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			server, err := p.dialName(ctx, normalise((&url.URL{Host: address}).Hostname()), port)
			if err != nil {
				return nil, err
			}
			return server, nil
		},
		DisableCompression: true, MaxIdleConns: 1, IdleConnTimeout: idleTimeout, TLSHandshakeTimeout: helloTimeout, MaxResponseHeaderBytes: maxHeader,
	}
}

// forward sends a guest's request to the host that it names, and streams the reply back. onFailure, if not nil, rewrites an error for the guest.
func forward(w http.ResponseWriter, request *http.Request, scheme string, transport http.RoundTripper, onFailure func(error) error) {
	if request.Method == http.MethodConnect {
		refuse(w, fmt.Errorf("%w: CONNECT", errDenied))
		return
	}
	_ = http.NewResponseController(w).EnableFullDuplex() // this cannot fail for HTTP/1
	(&httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: discardLog(),
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.Opaque, r.Out.URL.RawQuery = scheme, hostOf(r.In), "", r.In.URL.RawQuery
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			if onFailure != nil {
				err = onFailure(err)
			}
			refuse(w, err)
		},
	}).ServeHTTP(w, request)
}

func refuse(w http.ResponseWriter, err error) {
	status := http.StatusBadGateway
	if errors.Is(err, errDenied) {
		status = http.StatusForbidden
	}
	w.Header().Set("Connection", "close")
	http.Error(w, "mitos: "+err.Error(), status)
}

func discardLog() *log.Logger { return log.New(io.Discard, "", 0) }

// serveHTTP serves the HTTP requests of one connection, and returns once the connection is closed.
//
// A request is cancelled when reachable ends. Package http would cancel it at the end of the guest's input,
// but a guest that has only half-closed is still waiting for the reply.
func serveHTTP(reachable context.Context, conn net.Conn, handle http.HandlerFunc) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithCancel(context.WithoutCancel(request.Context()))
		defer cancel()
		defer context.AfterFunc(reachable, cancel)()
		handle(w, request.WithContext(ctx))
	})
	closed := make(chan struct{})
	server := &http.Server{Handler: handler, ReadHeaderTimeout: helloTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader, ErrorLog: discardLog()}
	_ = server.Serve(&singleConnListener{&closeNotifier{conn, sync.OnceFunc(func() { close(closed) })}, closed}) // it always ends with an error
}

// singleConnListener accepts one connection. The next Accept waits until that connection is closed, and then fails.
type singleConnListener struct {
	conn   net.Conn
	closed <-chan struct{}
}

func (l *singleConnListener) Accept() (net.Conn, error) {
	if conn := l.conn; conn != nil {
		l.conn = nil
		return conn, nil
	}
	<-l.closed
	return nil, net.ErrClosed
}

func (*singleConnListener) Close() error   { return nil }
func (*singleConnListener) Addr() net.Addr { return &net.TCPAddr{} }

// closeNotifier is a connection that calls onClose when it is closed.
type closeNotifier struct {
	net.Conn
	onClose func()
}

// CloseWrite passes on a server's half-close after an upgrade, as to a WebSocket.
func (w *closeNotifier) CloseWrite() error {
	if conn, ok := w.Conn.(stream); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (w *closeNotifier) Close() error {
	defer w.onClose()
	return w.Conn.Close()
}
