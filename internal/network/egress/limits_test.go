package egress

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

func TestAHelloGivesItsNameAsAServerWouldReadIt(t *testing.T) {
	read := func(name string) string { return readHello(replayOf(bytes.NewReader(helloFor(name))), &bytes.Buffer{}) }
	require.Equal(t, "k.test", read("K.test"))
	require.False(t, isName(read("\u212a.test")))
}

func TestEndlessInputFromAGuestIsCutOff(t *testing.T) {
	hello := &fuzztest.Flood{Head: "\x16\x03\x01\x00\x04\x01\x00\xff\xff", Unit: "\x16\x03\x01\x00\x01a"}
	fuzztest.Within(t, 1<<20, func() { require.Equal(t, "?", readHello(replayOf(hello), &bytes.Buffer{})) })
	require.Equal(t, maxHello, hello.Taken)

	query := &fuzztest.Flood{Unit: "\xff"}
	require.NoError(t, newTestProxy(t).serveDNSStream(replayOf(query)))
	require.Equal(t, 2, query.Taken)

	request := &fuzztest.Flood{Head: "GET / HTTP/1.1\r\nHost: k.test\r\nLong: ", Unit: "a"}
	guest := replayOf(request)
	fuzztest.Within(t, 16*maxHeader, func() { require.NoError(t, newTestProxy(t).carryHTTP(t.Context(), guest, destination{})) })
	require.Contains(t, guest.answered.String(), "HTTP/1.1 431")
	require.Less(t, request.Taken, maxHeader+16<<10)
}

func TestListsAreBounded(t *testing.T) {
	_, err := Presets(nil).Parse(slices.Repeat([]string{"a.test"}, maxRules+1))
	require.ErrorContains(t, err, "over 256 rules")

	p := newTestProxy(t)
	for i := range 2 * maxDenials {
		require.ErrorIs(t, p.denyName(fmt.Sprintf("a%d.test", i), httpPort), errDenied)
	}
	require.Len(t, p.Denials(), maxDenials)
}
