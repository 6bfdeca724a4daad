package e2b

import (
	"cmp"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"

	"connectrpc.com/connect"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/util/httpserve"
)

// In a streaming RPC, each message follows a prefix: one byte of flags, and then the message's length in four bytes.
const (
	prefixBytes    = 5
	flagCompressed = 1
)

// messageReader stands between an RPC's body and the Connect library, which buffers each message whole.
// It reads each message within the server's budget for bodies. It also decompresses, so that the real size is what counts.
type messageReader struct {
	call               server.Call
	streaming, gzipped bool
	// pending is what the library has not yet read of the current message. err follows it.
	pending net.Buffers
	err     error
}

func newMessageReader(c server.Call) *messageReader {
	contentType := strings.ToLower(c.Header.Get("Content-Type"))
	m := &messageReader{call: c, streaming: strings.HasPrefix(contentType, "application/connect+") || strings.HasPrefix(contentType, "application/grpc")}
	// The library refuses any encoding but gzip before it reads the body.
	if m.streaming {
		m.gzipped = cmp.Or(c.Header.Get("Connect-Content-Encoding"), c.Header.Get("Grpc-Encoding")) == "gzip"
	} else if c.Header.Get("Content-Encoding") == "gzip" {
		m.gzipped = true
		c.Header.Del("Content-Encoding")
	}
	return m
}

func (m *messageReader) Read(p []byte) (int, error) {
	for {
		if n, _ := m.pending.Read(p); n > 0 || len(p) == 0 {
			return n, nil
		} else if m.err != nil {
			return 0, m.err
		}
		if m.streaming {
			m.pending, m.err = m.nextInStream()
		} else {
			message, err := m.readMessage(m.call.Body, m.call.ContentLength, m.gzipped)
			m.pending, m.err = net.Buffers{message}, cmp.Or(err, io.EOF)
		}
	}
}

// nextInStream returns a prefix and its message.
func (m *messageReader) nextInStream() (net.Buffers, error) {
	prefix := make([]byte, prefixBytes)
	if _, err := io.ReadFull(m.call.Body, prefix); err != nil {
		return nil, err
	}
	length, compressed := int64(binary.BigEndian.Uint32(prefix[1:])), m.gzipped && prefix[0]&flagCompressed != 0
	source := &io.LimitedReader{R: m.call.Body, N: length}
	message, err := m.readMessage(source, length, compressed)
	if err != nil {
		return nil, err
	} else if source.N > 0 {
		return nil, connect.NewError(connect.CodeInvalidArgument, errors.New("the message is shorter than its prefix says"))
	}
	if compressed {
		prefix[0] &^= flagCompressed
	}
	binary.BigEndian.PutUint32(prefix[1:], uint32(len(message)))
	return net.Buffers{prefix, message}, nil
}

func (m *messageReader) readMessage(source io.Reader, length int64, compressed bool) ([]byte, error) {
	body := httpserve.Body{Reader: source, Length: length, Limit: maxBody}
	if compressed && length != 0 {
		unzipped, err := gzip.NewReader(source)
		if err != nil {
			return nil, connect.NewError(connect.CodeInvalidArgument, errors.New("the message is not in gzip's format"))
		}
		body.Reader, body.Length = unzipped, -1
	}
	message, err := m.call.ReadMessage(body)
	if err == nil {
		return message, nil
	}
	code := connect.CodeInvalidArgument
	if httpserve.IsTooLarge(err) || api.HasCode(err, api.CodeRateLimited) {
		code = connect.CodeResourceExhausted
	}
	return nil, connect.NewError(code, errors.New(errorText(m.call.Failure(err))))
}
