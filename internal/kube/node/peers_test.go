package node

// This file has a caller and a node that deal in raw frames. They do not use package rpc's encoding, so they can play another release.

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"mitos.run/mitos/internal/kube/rpc"
)

// testTLS borrows the certificate that httptest has for example.com. The result suits both a server and a client.
var testTLS = sync.OnceValue(func() *tls.Config {
	server := httptest.NewTLSServer(nil)
	server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	return &tls.Config{Certificates: server.TLS.Certificates, RootCAs: roots, ServerName: "example.com"}
})

func newServer() *grpc.Server { return rpc.NewServer(testTLS()) }

// connect runs a server on loopback until the test ends, and returns a connection to it.
func connect(t *testing.T, server *grpc.Server) *grpc.ClientConn {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := rpc.Dial(listener.Addr().String(), testTLS)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// rawCodec sends and receives each gRPC message as a string.
type rawCodec struct{}

func (rawCodec) Name() string { return "mitos" }

func (rawCodec) Marshal(message any) ([]byte, error) { return []byte(message.(string)), nil }

func (rawCodec) Unmarshal(encoded []byte, message any) error {
	*message.(*string) = string(encoded)
	return nil
}

// callRaw sends the caller's frames of an exchange, and returns the frames that come back.
func callRaw(t *testing.T, conn *grpc.ClientConn, e exchange) (frames []string) {
	stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, e.method, grpc.ForceCodec(rawCodec{}))
	require.NoError(t, err)
	for _, frame := range e.fromCaller {
		_ = stream.SendMsg(frame) // RecvMsg gives the reason for a failed send
	}
	require.NoError(t, stream.CloseSend())
	for {
		var frame string
		if err := stream.RecvMsg(&frame); err != nil {
			require.ErrorIs(t, err, io.EOF)
			return frames
		}
		frames = append(frames, frame)
	}
}

// scriptedNode answers any method with the frames that it was given. It serves one call at a time.
type scriptedNode struct {
	conn *grpc.ClientConn

	mu       sync.Mutex
	call     exchange
	hasInput bool
}

func startScriptedNode(t *testing.T) *scriptedNode {
	n := &scriptedNode{}
	n.conn = connect(t, grpc.NewServer(grpc.Creds(credentials.NewTLS(testTLS())), grpc.ForceServerCodec(rawCodec{}), grpc.UnknownServiceHandler(n.serve)))
	return n
}

// expect sets the reply to the next call. If hasInput, the node first reads until the caller has sent everything.
func (n *scriptedNode) expect(reply []string, hasInput bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.call, n.hasInput = exchange{fromNode: reply}, hasInput
}

func (n *scriptedNode) lastCall() exchange {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.call
}

func (n *scriptedNode) serve(_ any, stream grpc.ServerStream) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.call.method, _ = grpc.MethodFromServerStream(stream)
	for len(n.call.fromCaller) == 0 || n.hasInput {
		var frame string
		if stream.RecvMsg(&frame) != nil {
			break
		}
		n.call.fromCaller = append(n.call.fromCaller, frame)
	}
	for _, frame := range n.call.fromNode {
		if err := stream.SendMsg(frame); err != nil {
			return err
		}
	}
	return nil
}
