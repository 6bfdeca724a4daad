package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// maxReveals bounds how many placeholders are replaced in one request, and so how much the request can grow.
const maxReveals = 8

// Binding is a secret that the guest knows only by its placeholder.
type Binding struct {
	Placeholder, Value string
	Hosts              Rules
}

// ParseHosts reads the host names that a secret is bound to. A name without a port means port 443.
func ParseHosts(texts []string) (Rules, error) {
	rules, err := Presets(nil).Parse(texts)
	if err == nil && (len(rules) == 0 || slices.ContainsFunc(rules, func(r rule) bool { return !strings.Contains(strings.TrimPrefix(r.name, "*."), ".") })) {
		err = api.Invalid("secret", "its hosts must all be host names", "Give names such as api.example.com, or leave hosts out to put the value in the sandbox.")
	}
	if slices.ContainsFunc(rules, func(r rule) bool { return r.protocol == udp }) {
		err = api.Invalid("secret", "one of its hosts ends with /udp, but a secret is put only into HTTPS requests over TCP", "Leave /udp out.")
	}
	for i := range rules {
		rules[i].port = cmp.Or(rules[i].port, httpsPort)
	}
	return rules, err
}

// Broker terminates the guest's TLS connections to the hosts that secrets are bound to.
// It replaces placeholders with secrets in requests, and secrets with placeholders in replies.
type Broker struct {
	authority tls.Certificate
	bindings  []Binding
}

// NewBroker returns a broker for a guest that trusts the authority.
func NewBroker(authority Authority, bindings []Binding) (*Broker, error) {
	parsed, err := tls.X509KeyPair(authority.Certificate, authority.Key)
	return &Broker{parsed, bindings}, err
}

func (b *Broker) servesPort(port uint16) bool {
	return b != nil && slices.ContainsFunc(b.bindings, func(bound Binding) bool {
		return slices.ContainsFunc(bound.Hosts, func(r rule) bool { return r.port == port })
	})
}

func (b *Broker) serves(name string, port uint16) bool {
	return b != nil && slices.ContainsFunc(b.bindings, func(bound Binding) bool { return bound.Hosts.allowName(name, tcp, port) })
}

// carryBrokered serves a guest's TLS connection as if it were the named host, and forwards each request with its secrets filled in.
func (p *Proxy) carryBrokered(guest *guestConn, name string, port uint16, broker *Broker) error {
	if policy, _ := p.current(); !policy.allowsName(name, tcp, port) {
		return p.denyName(name, port)
	}
	certificate, err := issue(broker.authority, name)
	if err != nil {
		return err
	}
	transport := &secretTransport{Transport: p.newTransport(port)}
	defer transport.CloseIdleConnections()
	// The guest's Accept-Encoding is dropped. The transport then asks for gzip and decompresses it, so that replies can be searched for secrets.
	transport.DisableCompression = false
	for _, bound := range broker.bindings {
		if bound.Hosts.allowName(name, tcp, port) {
			transport.bindings = append(transport.bindings, bound)
		}
	}
	serveHTTP(guest.reachable, tls.Server(guest, &tls.Config{Certificates: []tls.Certificate{certificate}}), func(w http.ResponseWriter, request *http.Request) {
		// Otherwise a server that hosts many sites would hand the secret to a site of the guest's choice.
		if hostOf(request) != name {
			refuse(w, p.deny(name, "a request named another host than its connection", ""))
			return
		}
		forward(w, request, "https", transport, func(err error) error {
			if unverified, ours := errors.AsType[*tls.CertificateVerificationError](err); ours {
				return p.deny(name, fmt.Sprintf("its certificate is not trusted: %.200q", unverified.Err), "")
			} else if errors.Is(err, errDenied) {
				return errDenied
			}
			// The error may quote a reply, which may hold a secret.
			return fmt.Errorf("no usable answer from %s", name)
		})
	})
	return nil
}

// secretTransport puts secrets into a request's headers, and takes them out of the reply.
type secretTransport struct {
	*http.Transport
	bindings []Binding
}

func (s *secretTransport) RoundTrip(original *http.Request) (*http.Response, error) {
	request := original.Clone(withoutTrace{original.Context()})
	request.Header.Del("Accept-Encoding")
	var hidden swaps
	for _, bound := range s.bindings {
		hidden = append(hidden, swap{bound.Value, bound.Placeholder})
	}
	room := maxReveals
	for _, values := range request.Header {
		for i := range values {
			values[i] = s.reveal(values[i], &room, &hidden)
		}
	}
	reply, err := s.Transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	return reply, hidden.scrub(reply)
}

// reveal replaces up to room placeholders in a header, also inside Basic credentials.
// It adds the encoded form of such credentials to hidden, so that replies cannot echo it.
func (s *secretTransport) reveal(header string, room *int, hidden *swaps) string {
	fill := func(text string) string {
		for _, bound := range s.bindings {
			count := min(strings.Count(text, bound.Placeholder), *room)
			text, *room = strings.Replace(text, bound.Placeholder, bound.Value, count), *room-count
		}
		return text
	}
	if scheme, encoded, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Basic") {
		plain, _ := base64.StdEncoding.DecodeString(encoded) // text that is not base64 holds no placeholder
		if filled := fill(string(plain)); filled != string(plain) {
			revealed := base64.StdEncoding.EncodeToString([]byte(filled))
			*hidden = append(*hidden, swap{revealed, encoded})
			return scheme + " " + revealed
		}
	}
	return fill(header)
}

// withoutTrace hides the httptrace hook with which ReverseProxy forwards 1xx replies, since those would not be scrubbed.
type withoutTrace struct{ context.Context }

func (c withoutTrace) Value(key any) any {
	if _, isTrace := c.Context.Value(key).(*httptrace.ClientTrace); isTrace {
		return nil
	}
	return c.Context.Value(key)
}
