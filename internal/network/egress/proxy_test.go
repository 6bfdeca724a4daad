package egress

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

const hostAddress = "198.51.100.7"

// wouldDial reports whether a proxy tries to connect to a name that resolves to the address, or with no name, to the address itself.
// The proxy's dialer only records the attempt.
func wouldDial(t *testing.T, name, address string, lists ...[]string) (dialled bool) {
	t.Helper()
	p := NewProxy(nil, &Upstream{
		Lookup: func(context.Context, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr(address)}, nil
		},
		Own: func() ([]netip.Addr, error) { return []netip.Addr{netip.MustParseAddr(hostAddress)}, nil },
		Dial: func(context.Context, netip.AddrPort) (*net.TCPConn, error) {
			dialled = true
			return nil, errors.ErrUnsupported
		},
	})
	for _, list := range lists {
		rules, err := Presets(nil).Parse(list)
		require.NoError(t, err)
		p.policy = append(p.policy, rules)
	}
	if name != "" {
		_, _ = p.dialName(t.Context(), name, 443)
	} else {
		_, _ = p.dial(t.Context(), p.upstream.locate("", 443, netip.MustParseAddr(address))[0])
	}
	assert.Equal(t, dialled, len(p.Denials()) == 0, "a denial is recorded")
	return dialled
}

func TestMetadataIsNeverDialled(t *testing.T) {
	widest := []string{"*", "a.test", "0.0.0.0/0", "::/0", "169.0.0.0/8", "100.64.0.0/10", "192.0.0.0/24", "fc00::/7", "64:ff9b:1::/48"}
	for address := range strings.FieldsSeq(`169.254.169.254 169.254.0.1 ::ffff:169.254.169.254 ::169.254.169.254 ::ffff:0:a9fe:a9fe
		64:ff9b::a9fe:a9fe 64:ff9b:1::a9fe:a9fe 2002:a9fe:a9fe:: 2001:0:1::5601:5601 fe80::a9fe:a9fe fe80::1%eth0 fd00:ec2::254 fd20:ce::254
		100.100.100.200 168.63.129.16 192.0.0.192 0.0.0.0 :: 224.0.0.1 255.255.255.255`) {
		assert.False(t, wouldDial(t, "", address, widest), address)
		assert.False(t, wouldDial(t, "a.test", address, widest), address)
	}
	assert.True(t, wouldDial(t, "a.test", "203.0.113.1", widest))
}

func TestWhatARuleAllows(t *testing.T) {
	for _, c := range []struct {
		rules, name, address string
		want                 bool
	}{
		{"", "a.test", "203.0.113.1", false},
		{"A.test.", "a.test", "203.0.113.1", true},
		{"a.test", "a.test", "2001:db8::1", true},
		{"a.test", "x.a.test", "203.0.113.1", false},
		{"a.test", "", "203.0.113.1", false},
		{"a.test:80", "a.test", "203.0.113.1", false},
		{"*.a.test:443", "x.y.a.test", "203.0.113.1", true},
		{"*.a.test", "a.test", "203.0.113.1", false},
		{"*.a.test", "xa.test", "203.0.113.1", false},
		{"203.0.113.1:443", "", "203.0.113.1", true},
		{"203.0.113.1:80", "", "203.0.113.1", false},
		{"203.0.113.0/24:443", "", "203.0.113.9", true},
		{"203.0.113.1", "a.test", "203.0.113.1", false},
		{"*", "", "203.0.113.1", true},
		{"a.test:443/tcp", "a.test", "203.0.113.1", true},
		{"a.test/udp */udp", "a.test", "203.0.113.1", false},
		{"203.0.113.1/udp */udp", "", "203.0.113.1", false},
		{"* !203.0.113.1/udp", "a.test", "203.0.113.1", true},
		{"* !203.0.113.0/24", "a.test", "203.0.113.1", false},
		{"* !203.0.113.0/24", "", "203.0.114.1", true},
		{"* !203.0.113.1:80", "", "203.0.113.1", true},
		{"* !203.0.113.0/24 a.test", "a.test", "203.0.113.1", true},
		{"!203.0.113.1", "", "203.0.113.1", false},
		{"* 0.0.0.0/0 8.0.0.0/5", "a.test", "10.0.0.1", false},
		{"* ::/0", "a.test", "::1", false},
		{"* ::/0", "a.test", "64:ff9b::a00:1", false},
		{"*", "a.test", "::ffff:127.0.0.1", false},
		{"a.test 10.0.0.0/8", "a.test", "10.0.0.1", true},
		{"a.test [fd12::1]:443", "a.test", "fd12::1", true},
		{"* 198.51.100.0/24", "a.test", hostAddress, false},
		{hostAddress, "", hostAddress, true},
	} {
		assert.Equal(t, c.want, wouldDial(t, c.name, c.address, strings.Fields(c.rules)), "%+v", c)
	}
	assert.False(t, wouldDial(t, "a.test", "203.0.113.1", []string{"*"}, []string{"b.test"}), "every list must agree")
}

func TestRulesThatAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "pipy", "localhost", "a.test:0", "a.test:70000", "a.*.test", "*a.test", "a b.test", "1.2.3", "1.2.3.4/33", "a.test/path", "!a.test", "!*",
		"https://user:password@a.test", "169.254.169.254", "169.254.0.0/16", "[fe80::1]:80", "::ffff:169.254.169.254",
		"/udp", "a.test/udp:123", "a.test:123/sctp", "a.test/tcp/udp", "udp://a.test", "169.254.169.254/udp", "224.0.0.251:5353/udp", "!a.test/udp", "github/udp",
	} {
		_, err := Presets(nil).Parse([]string{text})
		require.True(t, api.HasCode(err, api.CodeInvalidInput), text)
		assert.NotContains(t, err.Error(), "password")
	}
}

func TestPresets(t *testing.T) {
	noHosts := func() ([]string, error) { return nil, io.ErrUnexpectedEOF }
	presets, err := NewPresets(Presets{"pypi": noHosts, "npm": noHosts}, []string{"pypi=a.test", "pypi=b.test:443"})
	require.NoError(t, err)
	rules, err := presets.Parse([]string{"PyPI", "github"})
	require.NoError(t, err)
	for _, name := range []string{"a.test", "b.test", "api.github.com"} {
		assert.True(t, rules.allowName(name, tcp, 443), name)
	}
	_, err = presets.Parse([]string{"npm"})
	assert.True(t, api.HasCode(err, api.CodeSetupFailed))
}

func TestASecretIsScrubbedHoweverItIsCut(t *testing.T) {
	const body = "sesesecret-value, secret-val and secret-value se"
	for _, source := range []io.Reader{strings.NewReader(body), iotest.OneByteReader(strings.NewReader(body))} {
		reply := &http.Response{Header: http.Header{"Echo": {"a secret-value"}}, Body: io.NopCloser(source)}
		require.NoError(t, swaps{{"secret-value", "X"}}.scrub(reply))
		got, err := io.ReadAll(reply.Body)
		require.NoError(t, err)
		assert.Equal(t, "seseX, secret-val and X se", string(got))
		assert.Equal(t, "a X", reply.Header.Get("Echo"))
	}
}

func TestWhereAReplyIsCutTellsNothingOfTheSecret(t *testing.T) {
	hidden := swaps{{"secret-value", "X"}}
	assert.Equal(t, hidden.undecided([]byte("a long line, secre")), hidden.undecided([]byte("a long line, wrong")))
	assert.Zero(t, hidden.undecided([]byte("data: event\n\n")))
}

func TestRulesThatNamePrivateAddresses(t *testing.T) {
	upstream := &Upstream{Own: func() ([]netip.Addr, error) { return []netip.Addr{netip.MustParseAddr(hostAddress)}, nil }}
	for text, want := range map[string]bool{
		"*": false, "a.test": false, "0.0.0.0/0": false, "198.51.100.0/24": false,
		hostAddress: true, "10.0.0.0/8": true, "127.0.0.1:80": true, "64:ff9b:1::/48": true, "100.100.100.200/29": true,
		"*/udp": false, "198.51.100.0/24/udp": false, hostAddress + "/udp": true, "10.0.0.0/8:514/udp": true, "127.0.0.1/udp": true,
	} {
		rules, err := Presets(nil).Parse([]string{text})
		require.NoError(t, err)
		assert.Equal(t, want, upstream.AllowsPrivate(rules), text)
	}
}
