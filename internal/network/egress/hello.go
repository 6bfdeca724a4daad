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

// readHello returns the server name in a TLS hello. It reads no further than it takes to see that there is none.
func readHello(conn net.Conn, seen *bytes.Buffer) (name string) {
	source := io.TeeReader(io.LimitReader(conn, maxHello), seen)
	// A record of any type, since some servers skip others before the hello; and of SSL 3 or later.
	for _, allowed := range []string{"\x14\x15\x16\x17\x18", "\x03"} {
		var got [1]byte
		if _, err := io.ReadFull(source, got[:]); err != nil || strings.IndexByte(allowed, got[0]) < 0 {
			return ""
		}
	}
	// A hello that cannot be read must not pass for one without a name.
	name = "?"
	_ = tls.Server(mute{conn, io.MultiReader(bytes.NewReader(bytes.Clone(seen.Bytes())), source)}, &tls.Config{
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			name = normalise(hello.ServerName)
			return nil, errors.ErrUnsupported
		},
	}).Handshake()
	return name
}

// mute lets package tls read a hello, and keeps its answer from the guest.
type mute struct {
	net.Conn
	source io.Reader
}

func (m mute) Read(p []byte) (int, error) { return m.source.Read(p) }
func (mute) Write([]byte) (int, error)    { return 0, errors.ErrUnsupported }
