package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// maxReveals bounds the placeholders that are filled in one request, and so how far it can grow.
const maxReveals = 8

// Binding is a secret that the guest knows only by its placeholder.
type Binding struct {
	Placeholder, Value string
	Hosts              Rules
}

// ParseHosts reads the names that a secret is bound to. One without a port has that of HTTPS.
func ParseHosts(texts []string) (Rules, error) {
	rules, err := Presets(nil).Parse(texts)
	if err == nil && (len(rules) == 0 || slices.ContainsFunc(rules, func(r rule) bool { return !strings.Contains(strings.TrimPrefix(r.name, "*."), ".") })) {
		err = api.Invalid("secret", "its hosts are not all names", "Give names such as api.example.com, or leave hosts out to put the value in the sandbox.")
	}
	for i := range rules {
		rules[i].port = cmp.Or(rules[i].port, httpsPort)
	}
	return rules, err
}

// Broker ends the guest's TLS to bound hosts, puts secrets into its requests, and takes them out of the replies.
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
	return b != nil && slices.ContainsFunc(b.bindings, func(bound Binding) bool { return bound.Hosts.allowName(name, port) })
}

func (p *Proxy) carryBrokered(guest net.Conn, name string, port uint16, broker *Broker) error {
	if policy, _ := p.current(); !policy.allowsName(name, port) {
		return p.denyName(name, port)
	}
	certificate, err := issue(broker.authority, name)
	if err != nil {
		return err
	}
	transport := &substituting{Transport: p.newTransport(port)}
	defer transport.CloseIdleConnections()
	// With no Accept-Encoding of the guest's, the transport asks for gzip and undoes that, so that replies can be read.
	transport.DisableCompression = false
	for _, bound := range broker.bindings {
		if bound.Hosts.allowName(name, port) {
			transport.bindings = append(transport.bindings, bound)
		}
	}
	serveHTTP(tls.Server(guest, &tls.Config{Certificates: []tls.Certificate{certificate}}), func(w http.ResponseWriter, request *http.Request) {
		// Or a front end that serves many sites would hand the secret to one of the guest's choice.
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
			// The error may quote a reply, and that a secret.
			return fmt.Errorf("no usable answer from %s", name)
		})
	})
	return nil
}

type substituting struct {
	*http.Transport
	bindings []Binding
}

func (s *substituting) RoundTrip(original *http.Request) (*http.Response, error) {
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

// reveal also looks inside Basic credentials, and adds their encoded form to what replies must not hold.
func (s *substituting) reveal(header string, room *int, hidden *swaps) string {
	fill := func(text string) string {
		for _, bound := range s.bindings {
			count := min(strings.Count(text, bound.Placeholder), *room)
			text, *room = strings.Replace(text, bound.Placeholder, bound.Value, count), *room-count
		}
		return text
	}
	if scheme, encoded, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Basic") {
		plain, _ := base64.StdEncoding.DecodeString(encoded) // what does not decode holds no placeholder
		if filled := fill(string(plain)); filled != string(plain) {
			revealed := base64.StdEncoding.EncodeToString([]byte(filled))
			*hidden = append(*hidden, swap{revealed, encoded})
			return scheme + " " + revealed
		}
	}
	return fill(header)
}

// withoutTrace keeps interim replies, which would not be scrubbed, from being passed on.
type withoutTrace struct{ context.Context }

func (c withoutTrace) Value(key any) any {
	if _, isTrace := c.Context.Value(key).(*httptrace.ClientTrace); isTrace {
		return nil
	}
	return c.Context.Value(key)
}
