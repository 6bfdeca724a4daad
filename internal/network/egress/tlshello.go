package egress

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
)

const maxHello = 64 << 10

// readHello returns the server name in a TLS ClientHello, and copies what it reads to seen.
// It returns "" as soon as it is clear that the connection is not TLS.
func readHello(conn net.Conn, seen *bytes.Buffer) (name string) {
	source := io.TeeReader(io.LimitReader(conn, maxHello), seen)
	// The first byte may be any record type, since some servers skip other records before the hello. The second means SSL 3 or later.
	for _, allowed := range []string{"\x14\x15\x16\x17\x18", "\x03"} {
		var got [1]byte
		if _, err := io.ReadFull(source, got[:]); err != nil || strings.IndexByte(allowed, got[0]) < 0 {
			return ""
		}
	}
	// An unreadable hello must not pass for a hello without a name, so it gets a name that no rule allows.
	name = "?"
	_ = tls.Server(readOnlyConn{conn, io.MultiReader(bytes.NewReader(bytes.Clone(seen.Bytes())), source)}, &tls.Config{
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			name = normalise(hello.ServerName)
			return nil, errors.ErrUnsupported
		},
	}).Handshake()
	return name
}

// readOnlyConn lets package tls read a hello, and keeps its answer from the guest.
type readOnlyConn struct {
	net.Conn
	source io.Reader
}

func (m readOnlyConn) Read(p []byte) (int, error) { return m.source.Read(p) }
func (readOnlyConn) Write([]byte) (int, error)    { return 0, errors.ErrUnsupported }
