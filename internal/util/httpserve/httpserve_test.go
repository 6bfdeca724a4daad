package httpserve

import (
	"net"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestATakenAddressNamesItsFlag(t *testing.T) {
	first, err := Listen(t.Context(), "the API", "--addr", "127.0.0.1:0")
	require.NoError(t, err)
	defer first.Close()
	_, err = Listen(t.Context(), "the API", "--addr", first.Addr().String())
	require.Error(t, err)
	assert.Contains(t, api.AsError(err).Remediation, "--addr")
}

func TestRunningOutOfDescriptorsDoesNotBlameTheAddress(t *testing.T) {
	cause := &net.OpError{Op: "listen", Net: "tcp", Err: os.NewSyscallError("socket", syscall.EMFILE)}
	remedy := api.AsError(ListenError("cannot listen", cause, "Choose a free address.")).Remediation
	assert.Contains(t, remedy, "ulimit -n")
	assert.NotContains(t, remedy, "address")
}
