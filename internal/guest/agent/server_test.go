package agent

import (
	"encoding/json"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/guest/protocol"
)

// ask makes one call on a new connection.
func ask(t *testing.T, s *server, op protocol.Op, id uint64) protocol.Frame {
	host, guest := net.Pipe()
	defer host.Close()
	go s.serve(guest)
	wire, err := encode(op, id, nil, nil)
	require.NoError(t, err)
	_, err = host.Write(wire)
	require.NoError(t, err)
	reply, err := protocol.NewReader(host).Next()
	require.NoError(t, err)
	return reply
}

func TestARepeatedCallRunsOnce(t *testing.T) {
	runs := 0
	s := newServer()
	s.handlers = map[protocol.Op]handler{protocol.OpWrite: query(func(struct{}) (int, error) { runs++; return runs, nil })}
	require.Equal(t, "1", string(ask(t, s, protocol.OpWrite, 10).Meta))
	require.Equal(t, "1", string(ask(t, s, protocol.OpWrite, 10).Meta))
	require.Equal(t, "2", string(ask(t, s, protocol.OpWrite, 11).Meta))
}

func TestAnOperationFromALaterHostIsRefused(t *testing.T) {
	reply := ask(t, newServer(), 9999, 1)
	var refusal protocol.Error
	require.NoError(t, json.Unmarshal(reply.Meta, &refusal))
	require.Equal(t, protocol.OpError, reply.Op)
	require.Equal(t, int(syscall.ENOSYS), refusal.Errno)
}

func TestStaysStaticWhenCgoIsOn(t *testing.T) {
	list := exec.Command("go", "list", "-deps", "mitos.run/mitos/cmd/mitos-agent")
	list.Env = append(list.Environ(), "CGO_ENABLED=1")
	packages, err := list.Output()
	require.NoError(t, err)
	require.NotContains(t, strings.Fields(string(packages)), "runtime/cgo")
}
