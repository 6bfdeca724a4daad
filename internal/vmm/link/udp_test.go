package link

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

var testFlow = Flow{GuestPort: 4000, Target: netip.MustParseAddrPort("203.0.113.1:123")}

// packetFrom returns a datagram of testFlow whose UDP header claims a payload of the given length.
func packetFrom(t testing.TB, source netip.Addr, claimed int, payload string) []byte {
	header, err := ipHeader(unix.IPPROTO_UDP, source, testFlow.Target.Addr(), udpHeaderLength+len(payload)).Marshal()
	require.NoError(t, err)
	return slices.Concat(header, udpHeader(testFlow.GuestPort, testFlow.Target.Port(), claimed), []byte(payload))
}

func TestOnlyAWholeDatagramFromTheGuestIsRead(t *testing.T) {
	flow, payload, valid := parseDatagram(packetFrom(t, guestAddress, 4, "data and padding"))
	require.True(t, valid)
	require.Equal(t, testFlow, flow)
	require.Equal(t, "data", string(payload))

	for name, packet := range map[string][]byte{
		"another source":   packetFrom(t, gatewayAddress, 4, "data"),
		"too long a claim": packetFrom(t, guestAddress, 5, "data"),
		"a negative claim": packetFrom(t, guestAddress, -1, "data"),
		"half a header":    packetFrom(t, guestAddress, 0, "")[:24],
	} {
		_, _, valid := parseDatagram(packet)
		require.False(t, valid, name)
	}
}

func FuzzDatagram(f *testing.F) {
	f.Add(packetFrom(f, guestAddress, 4, "data"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		if flow, payload, valid := parseDatagram(packet); valid {
			require.Equal(t, packet[16:20], flow.Target.Addr().AsSlice())
			require.NotZero(t, flow.Target.Port(), "to an allowlist, port 0 means any port")
			require.True(t, bytes.Contains(packet, payload))
		}
	})
}
