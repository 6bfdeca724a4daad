package e2e

import (
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAgentConnectionsThatAServerNeverClosesLeaveRoomForMore(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		listener, accepted := i.listen(7001), make(chan net.Conn, 400)
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = io.WriteString(conn, "!")
				accepted <- conn
			}
		}()
		b := newNode(t).createAllowing("python", "a.test")
		b.write("client.py", `
import socket
address = socket.gethostbyname("a.test")

def connect():
    conn = socket.create_connection((address, 7001))
    assert conn.recv(1) == b"!"
    return conn

waiting = connect()
waiting.sendall(b"question")
waiting.shutdown(socket.SHUT_WR)
for _ in range(300):
    connect().close()
open("closed", "w")
print(waiting.makefile().read())`)
		client := b.start("python -S client.py 2>&1; touch closed", false)
		b.awaitFile("closed")
		first := <-accepted
		question, err := io.ReadAll(first)
		require.NoError(t, err)
		fmt.Fprintf(first, "the answer to the %s", question)
		first.Close()
		output, _ := b.finish(client, "")
		require.Equal(t, "the answer to the question\n", output)
	})
}
