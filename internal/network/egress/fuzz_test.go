package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"
)

// FuzzAllowlist checks that a rule allows no more than a simple, independent reading of its text does.
func FuzzAllowlist(f *testing.F) {
	for _, seed := range [][3]string{
		{"*.A.test.:443", "x.a.test", "203.0.113.1"}, {"a.test", "xa.test", "10.0.0.1"}, {"10.0.0.0/8:443", "", "10.0.0.1"}, {"[fd12::1]:443", "", "fd12::1"},
		{"*", "a.test", "::ffff:169.254.169.254"}, {"0.0.0.0/0", "", "127.0.0.1"},
		{"!203.0.113.0/24", "a.test", "64:ff9b::203.0.113.1"}, {"!::ffff:203.0.113.0/120", "", "203.0.113.1"},
		{"a.test:443/UDP", "a.test", "203.0.113.1"}, {"10.0.0.0/8/udp", "", "10.0.0.1"}, {"*/tcp", "", "203.0.113.1"}, {"!203.0.113.1/udp", "", "203.0.113.1"},
	} {
		f.Add(seed[0], seed[1], netip.MustParseAddr(seed[2]).AsSlice(), uint16(443))
	}
	f.Fuzz(func(t *testing.T, text, name string, raw []byte, port uint16) {
		rules, err := Presets(nil).Parse([]string{text})
		address, valid := netip.AddrFromSlice(raw)
		if err != nil || !valid || port == anyPort {
			return
		}
		to := (&Upstream{Own: func() ([]netip.Addr, error) { return nil, nil }}).locate(name, port, address)[0]
		other := to
		other.protocol = udp
		suffix := regexp.MustCompile(`/(tcp|udp)$`).FindString(strings.ToLower(strings.TrimSpace(text)))
		if suffix == "/udp" {
			to, other = other, to
		}
		require.False(t, rules.allow(other), "a rule allows only its own protocol")
		text, excepted := strings.CutPrefix(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), suffix), Except)
		host, number, noPort := net.SplitHostPort(text)
		if noPort != nil {
			host = strings.Trim(text, "[]")
		}
		onPort := noPort != nil || strings.TrimLeft(number, "0") == fmt.Sprint(port)
		covers := func(a netip.Addr) bool {
			_, network, err := net.ParseCIDR(host)
			return err == nil && network.Contains(a.AsSlice()) || net.ParseIP(host).Equal(a.AsSlice())
		}
		if excepted {
			require.False(t, rules.allow(to), "an exception opens nothing")
			if onPort && (covers(address) || covers(embedded(address))) {
				rules = append(rules, rule{name: Anything}, rule{name: Anything, protocol: udp})
				require.False(t, rules.allow(to))
				require.False(t, suffix == "" && rules.allow(other))
			}
			return
		}
		if !rules.allow(to) {
			return
		}
		host = strings.TrimSuffix(host, ".")
		named := host == Anything || host == name || strings.HasPrefix(host, "*.") && strings.HasSuffix(name, host[1:])
		inner := embedded(address)
		require.True(t, onPort && (covers(address) || named && !inner.IsPrivate() && !inner.IsLoopback()))
		require.False(t, inner.IsLinkLocalUnicast() || inner.IsMulticast() || inner.IsUnspecified())
	})
}

// newTestProxy returns a proxy that allows k.test and its subdomains. A lookup of any other name fails the test. The proxy dials nothing.
func newTestProxy(t *testing.T) *Proxy {
	p := NewProxy(nil, &Upstream{
		Lookup: func(_ context.Context, name string) (found []netip.Addr, _ error) {
			assert.True(t, strings.HasSuffix("."+name, ".k.test"), "%q was looked up", name)
			for i := range byte(20) {
				found = append(found, netip.AddrFrom4([4]byte{203, 0, 113, i}))
			}
			return found, nil
		},
		Own: func() ([]netip.Addr, error) { return nil, nil },
		Dial: func(_ context.Context, to netip.AddrPort) (*net.TCPConn, error) {
			assert.EqualValues(t, httpPort, to.Port())
			return nil, errors.ErrUnsupported
		},
	})
	rules, err := Presets(nil).Parse([]string{"k.test", "*.k.test"})
	require.NoError(t, err)
	p.policy = Policy{rules}
	return p
}

// replay is a guest's connection. It sends the bytes of source, and records the answer.
type replay struct {
	net.Conn
	source   io.Reader
	answered bytes.Buffer
}

func replayOf(source io.Reader) *replay {
	conn, _ := net.Pipe()
	return &replay{Conn: conn, source: source}
}

func (r *replay) Read(p []byte) (int, error)  { return r.source.Read(p) }
func (r *replay) Write(p []byte) (int, error) { return r.answered.Write(p) }

func FuzzDNS(f *testing.F) {
	for _, name := range []string{"K.test.", "other.test.", HostName + ".", strings.Repeat("a.", 123) + "k.test."} {
		query, err := (&dnsmessage.Message{Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName(name), Type: dnsmessage.TypeA}}}).Pack()
		require.NoError(f, err)
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query []byte) {
		p := newTestProxy(t)
		_ = p.serveDNSStream(replayOf(bytes.NewReader(query))) // any result is fine, as long as it returns
		packed, err := p.answer(query)
		if err != nil {
			return
		}
		var reply dnsmessage.Message
		require.NoError(t, reply.Unpack(packed))
		require.True(t, reply.Response && len(packed) <= 512 && bytes.Equal(packed[:2], query[:2]))
		if name := reply.Questions[0].Name.String(); len(reply.Answers) > 0 {
			require.Regexp(t, `^([\w.-]+\.)?[kK]\.(?i:test)\.$|^(?i:`+HostName+`)\.$`, name)
			require.Len(t, []rune(name), len(name))
		}
	})
}

func helloFor(name string) []byte {
	guest := replayOf(strings.NewReader(""))
	_ = tls.Client(guest, &tls.Config{ServerName: name, CurvePreferences: []tls.CurveID{tls.X25519}}).Handshake() // nobody answers
	return guest.answered.Bytes()
}

func FuzzHello(f *testing.F) {
	for _, seed := range [][]byte{helloFor("K.test"), helloFor("\u212a.test"), []byte("SSH-2.0-client\r\n"), []byte("\x15\x03\x01\x00\x02\x01\x00")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		var seen bytes.Buffer
		source := bytes.NewReader(sent)
		guest := replayOf(source)
		name := readHello(guest, &seen)
		require.Equal(t, string(sent[:len(sent)-source.Len()]), seen.String(), "the server gets all that was read")
		require.Zero(t, guest.answered.Len())
		// A hello may be cut into records anywhere, so only the letters can be looked for.
		for _, letter := range strings.TrimPrefix(name, "?") {
			require.True(t, !isName(name) || bytes.ContainsAny(sent, string(letter)+strings.ToUpper(string(letter))))
		}
	})
}

func FuzzHTTP(f *testing.F) {
	f.Add("GET / HTTP/1.1\r\nHost: K.test.:8080\r\n\r\n")
	f.Add("POST http://other.test/ HTTP/1.1\r\nHost: k.test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")
	f.Add("CONNECT k.test:22 HTTP/1.1\r\nHost: k.test\r\n\r\n")
	f.Add("GET http://k.test@other.test//k.test HTTP/1.0\r\n\r\n")
	f.Fuzz(func(t *testing.T, sent string) {
		p, guest := newTestProxy(t), replayOf(strings.NewReader(sent))
		require.NoError(t, p.carryHTTP(t.Context(), guest, destination{address: netip.MustParseAddrPort("203.0.113.1:80")}))
		for _, denial := range p.Denials() {
			require.Regexp(t, `^[ -~]{1,1000}$`, denial.Target, "the target is safe to print in a terminal")
		}
	})
}

func FuzzScrub(f *testing.F) {
	f.Add("ababc abcab\nabcabc", uint8(1))
	f.Fuzz(func(t *testing.T, body string, size uint8) {
		var pieces []io.Reader
		for piece := range slices.Chunk([]byte(body), int(size)+1) {
			pieces = append(pieces, bytes.NewReader(piece))
		}
		reply := &http.Response{Body: io.NopCloser(io.MultiReader(pieces...))}
		require.NoError(t, swaps{{"abcab", "<hidden>"}}.scrub(reply))
		got, err := io.ReadAll(reply.Body)
		require.NoError(t, err)
		require.Equal(t, strings.ReplaceAll(body, "abcab", "<hidden>"), string(got))
	})
}
