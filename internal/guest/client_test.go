package guest

import (
	"context"
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/vmm"
)

// answerAll acts as an agent that answers every call, and reports each call's operation on received.
func answerAll(conn net.Conn, received chan<- protocol.Op) {
	defer conn.Close()
	for calls := protocol.NewReader(conn); ; {
		call, err := calls.Next()
		if err != nil {
			return
		}
		received <- call.Op
		wire, _ := encode(protocol.OpReply, call.ID, protocol.HelloReply{Version: protocol.Version}, nil)
		_, _ = conn.Write(wire) // the next read fails too
	}
}

func TestAReconnectSendsHelloOnlyOnASerialPort(t *testing.T) {
	for name, channel := range map[string]struct {
		wrap  func(net.Conn) net.Conn
		calls []protocol.Op
	}{
		"a serial port": {func(conn net.Conn) net.Conn { return conn }, []protocol.Op{protocol.OpHello, protocol.OpSync, protocol.OpHello, protocol.OpClock}},
		"vsock":         {func(conn net.Conn) net.Conn { return vmm.FreshConn{Conn: conn} }, []protocol.Op{protocol.OpHello, protocol.OpSync, protocol.OpClock}},
	} {
		t.Run(name, func(t *testing.T) {
			received := make(chan protocol.Op, 16)
			client := New(func(context.Context) (net.Conn, error) {
				host, agent := net.Pipe()
				go answerAll(agent, received)
				return channel.wrap(host), nil
			})
			defer client.Close(context.Canceled)
			require.NoError(t, client.Sync(t.Context()))
			client.link.cut()
			require.NoError(t, client.AdvanceClock(t.Context()))

			var calls []protocol.Op
			for len(received) > 0 {
				calls = append(calls, <-received)
			}
			require.Equal(t, channel.calls, calls)
		})
	}
}
