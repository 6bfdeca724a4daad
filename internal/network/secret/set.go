// Package secret keeps a sandbox's secrets: in the clear in the daemon's memory, and encrypted wherever they are stored.
//
// A held secret's value is given to the guest. A brokered secret stays on the host: the guest gets a placeholder, and the egress proxy
// puts the value into requests to the secret's hosts.
package secret

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
)

const (
	maxSecrets = 64
	maxValue   = 64 << 10
	// minBrokered is the shortest brokered value. The broker could mistake ordinary text in a reply for a shorter one.
	minBrokered = 8
	// Values shorter than minRedacted are not redacted, since the gaps in ordinary text would give them away.
	minRedacted = 4
)

// Set is the secrets of one sandbox. It does not change once it is open, and the zero Set is open and empty.
type Set struct {
	// Held names the secrets whose values are in the guest. Brokered names the secrets that the proxy puts into the guest's requests.
	Held     []string `json:"held,omitempty"`
	Brokered []string `json:"brokered,omitempty"`
	// A fork that does not inherit the values still keeps Placeholders and Authority, since they are in its guest's memory.
	Placeholders map[string]string `json:"placeholders,omitempty"`
	Authority    []byte            `json:"authority,omitempty"`
	Encrypted    []byte            `json:"encrypted,omitempty"`

	plain   plain
	broker  *egress.Broker
	pattern *regexp.Regexp
	failure error
}

// plain is the content of Set.Encrypted.
type plain struct {
	Secrets      map[string]api.Secret `json:"secrets"`
	AuthorityKey []byte                `json:"authority_key,omitempty"`
}

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,127}$`)

// Check checks a request's secrets. Its errors quote neither names nor values, since a name may hold a secret by mistake.
func Check(secrets map[string]api.Secret) error {
	if len(secrets) > maxSecrets {
		return api.Invalid("secrets", fmt.Sprintf("there are over %d secrets", maxSecrets), "Combine several values into one secret.")
	}
	for name, secret := range secrets {
		switch {
		case !variableName.MatchString(name):
			return api.Invalid("secret", "its name is not a valid name for an environment variable", "Use letters, digits and underscores.")
		case secret.Value == "" || len(secret.Value) > maxValue || strings.ContainsRune(secret.Value, 0):
			return api.Invalid("secret", "a value is empty, is over 64 KiB, or holds a NUL byte", "Check where it comes from. Encode binary data, as with base64.")
		case secret.Hosts == nil:
		case len(headerValue(secret)) < minBrokered || !httpguts.ValidHeaderFieldValue(headerValue(secret)):
			return api.Invalid("secret", fmt.Sprintf("a brokered value is under %d characters, or is not valid in an HTTP header", minBrokered), "Give one line of text.")
		default:
			if _, err := egress.ParseHosts(secret.Hosts); err != nil {
				return err
			}
		}
	}
	return nil
}

// headerValue returns a secret's value without the byte-order mark and the white space that come with a token read from a file.
func headerValue(secret api.Secret) string {
	return strings.TrimSpace(strings.TrimPrefix(secret.Value, "\ufeff"))
}

// With returns a set that also has these secrets. They must have passed Check.
func (s Set) With(key *Key, secrets map[string]api.Secret) (Set, error) {
	if len(secrets) == 0 {
		return s, nil
	}
	next := Set{Held: slices.Clone(s.Held), Placeholders: map[string]string{}, Authority: s.Authority}
	next.plain = plain{map[string]api.Secret{}, s.plain.AuthorityKey}
	maps.Copy(next.Placeholders, s.Placeholders)
	maps.Copy(next.plain.Secrets, s.plain.Secrets)
	maps.Copy(next.plain.Secrets, secrets)
	for _, name := range slices.Sorted(maps.Keys(next.plain.Secrets)) {
		if next.plain.Secrets[name].Hosts == nil {
			delete(next.Placeholders, name)
			if !slices.Contains(next.Held, name) {
				next.Held = append(next.Held, name)
			}
			continue
		}
		next.Brokered = append(next.Brokered, name)
		if next.Placeholders[name] == "" {
			next.Placeholders[name] = "mitos-placeholder-" + strings.ToLower(rand.Text())
		}
	}
	if next.Brokered != nil && next.plain.AuthorityKey == nil {
		authority, err := egress.NewAuthority()
		if err != nil {
			return Set{}, err
		}
		next.Authority, next.plain.AuthorityKey = authority.Certificate, authority.Key
	}
	var encrypted bytes.Buffer
	w, err := key.Encrypt(&encrypted)
	if err != nil {
		return Set{}, err
	}
	if err := errors.Join(json.NewEncoder(w).Encode(next.plain), w.Close()); err != nil {
		return Set{}, err
	}
	next.Encrypted = encrypted.Bytes()
	err = next.prepare()
	return next, err
}

// Open decrypts a set that was read from a record. If that fails, Err says so.
func (s *Set) Open(key *Key) {
	if s.Encrypted == nil {
		return
	}
	r, err := key.Decrypt(bytes.NewReader(s.Encrypted))
	if err == nil && json.NewDecoder(r).Decode(&s.plain) != nil {
		err = errors.New("the sandbox's stored secrets are damaged")
	}
	if err == nil {
		err = s.prepare()
	}
	s.failure = err
}

// Err returns why the set could not be opened.
func (s Set) Err() error { return s.failure }

// prepare builds the broker and the pattern for Redact from the decrypted secrets.
func (s *Set) prepare() (err error) {
	var bindings []egress.Binding
	var values []string
	for name, secret := range s.plain.Secrets {
		if value := strings.TrimSpace(secret.Value); len(value) >= minRedacted {
			values = append(values, regexp.QuoteMeta(value))
		}
		if secret.Hosts != nil {
			hosts, unparsed := egress.ParseHosts(secret.Hosts)
			bindings, err = append(bindings, egress.Binding{Placeholder: s.Placeholders[name], Value: headerValue(secret), Hosts: hosts}), errors.Join(err, unparsed)
		}
	}
	if values != nil {
		// The pattern ignores case, since a name that a guest looks up is reported in lower case. Compile's error is dropped, since it would quote the values.
		if s.pattern, _ = regexp.Compile("(?i)" + strings.Join(values, "|")); s.pattern == nil {
			return api.Invalid("secrets", "they are too large together", "Give fewer, or shorter ones.")
		}
		s.pattern.Longest()
	}
	if err == nil && bindings != nil {
		s.broker, err = egress.NewBroker(egress.Authority{Certificate: s.Authority, Key: s.plain.AuthorityKey}, bindings)
	}
	return err
}

// Inherit returns the set that a copy of the sandbox gets. Unless inheritance is allowed, the copy gets no values.
// That is refused if the guest holds a value, since the copy would have it in its memory anyway.
func (s Set) Inherit(allowed bool) (Set, error) {
	switch {
	case allowed:
		return s, s.failure
	case s.InGuest():
		return Set{}, api.NewError(api.CodeSecretInheritanceDenied, "a copy would get the sandbox's secrets", "its memory holds "+strings.Join(s.Held, ", "),
			"Set allow_secret_inheritance (--allow-secret-inheritance), or bind the secrets to hosts, so that they stay out of the sandbox.")
	}
	return Set{Placeholders: s.Placeholders, Authority: s.Authority}, nil
}

// InGuest reports whether the guest's memory holds a secret, and so must never be stored in the clear.
func (s Set) InGuest() bool { return len(s.Held) > 0 }

// Names lists the secrets that the sandbox can use.
func (s Set) Names() []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Held, s.Brokered))))
}

// Broker returns the broker for the sandbox's proxy, or nil if no secret is brokered.
func (s Set) Broker() *egress.Broker { return s.broker }

// Variables returns the guest's environment variables: the values of held secrets, and the placeholders of brokered secrets.
func (s Set) Variables() map[string]string {
	variables := map[string]string{}
	for _, name := range s.Held {
		variables[name] = s.plain.Secrets[name].Value
	}
	maps.Copy(variables, s.Placeholders)
	return variables
}

// Redact replaces each secret's value in text with api.Redacted.
func (s Set) Redact(text string) string {
	if s.pattern == nil {
		return text
	}
	return s.pattern.ReplaceAllLiteralString(text, api.Redacted)
}
