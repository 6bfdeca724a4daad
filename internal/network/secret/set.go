// Package secret keeps a sandbox's secrets: in the clear in the daemon's memory, and encrypted wherever they are stored.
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
	// leastBrokered keeps the broker from mistaking ordinary text in replies for a secret.
	leastBrokered = 8
	// Shorter values are not redacted, since the gaps would spell them out.
	leastRedacted = 4
)

// Set is the secrets of one sandbox. It does not change once it is open, and the zero Set is open and empty.
type Set struct {
	// Held names those whose values are in the guest, and Brokered those that the proxy puts into its requests.
	Held     []string `json:"held,omitempty"`
	Brokered []string `json:"brokered,omitempty"`
	// Placeholders and Authority stay in a fork that did not inherit the values, as they do in its memory.
	Placeholders map[string]string `json:"placeholders,omitempty"`
	Authority    []byte            `json:"authority,omitempty"`
	Encrypted    []byte            `json:"encrypted,omitempty"`

	plain   plain
	broker  *egress.Broker
	pattern *regexp.Regexp
	failure error
}

type plain struct {
	Secrets      map[string]api.Secret `json:"secrets"`
	AuthorityKey []byte                `json:"authority_key,omitempty"`
}

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,127}$`)

// Check quotes neither names nor values, since either may hold a secret by mistake.
func Check(secrets map[string]api.Secret) error {
	if len(secrets) > maxSecrets {
		return api.Invalid("secrets", fmt.Sprintf("there are over %d", maxSecrets), "Put several into one.")
	}
	for name, secret := range secrets {
		switch {
		case !variableName.MatchString(name):
			return api.Invalid("secret", "its name is no name for a variable", "Use letters, digits and underscores.")
		case secret.Value == "" || len(secret.Value) > maxValue || strings.ContainsRune(secret.Value, 0):
			return api.Invalid("secret", "a value is empty, is over 64 KiB, or holds a NUL byte", "Check where it comes from. Encode binary data, as with base64.")
		case secret.Hosts == nil:
		case len(headerValue(secret)) < leastBrokered || !httpguts.ValidHeaderFieldValue(headerValue(secret)):
			return api.Invalid("secret", fmt.Sprintf("a brokered value is under %d characters, or cannot stand in a header", leastBrokered), "Give one line of text.")
		default:
			if _, err := egress.ParseHosts(secret.Hosts); err != nil {
				return err
			}
		}
	}
	return nil
}

// headerValue drops what a file leaves around a token.
func headerValue(secret api.Secret) string {
	return strings.TrimSpace(strings.TrimPrefix(secret.Value, "\ufeff"))
}

// With returns a set that also has these secrets, which have been checked.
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
		if next.Brokered = append(next.Brokered, name); next.Placeholders[name] == "" {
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
	if err == nil {
		err = errors.Join(json.NewEncoder(w).Encode(next.plain), w.Close(), next.prepare())
	}
	next.Encrypted = encrypted.Bytes()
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
	if s.failure = err; err == nil {
		s.failure = s.prepare()
	}
}

// Err returns why the set could not be opened.
func (s Set) Err() error { return s.failure }

func (s *Set) prepare() (err error) {
	var bindings []egress.Binding
	var values []string
	for name, secret := range s.plain.Secrets {
		if value := strings.TrimSpace(secret.Value); len(value) >= leastRedacted {
			values = append(values, regexp.QuoteMeta(value))
		}
		if secret.Hosts != nil {
			hosts, unparsed := egress.ParseHosts(secret.Hosts)
			bindings, err = append(bindings, egress.Binding{Placeholder: s.Placeholders[name], Value: headerValue(secret), Hosts: hosts}), errors.Join(err, unparsed)
		}
	}
	if values != nil {
		// In any case, since a name that a guest looks up is lowered. Its error would quote the values.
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

// Inherit returns what a copy of the sandbox gets. Values that are in the guest's memory cannot be left behind.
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

// Broker returns nil if no secret is brokered.
func (s Set) Broker() *egress.Broker { return s.broker }

// Variables returns what the guest is told: held values, and placeholders.
func (s Set) Variables() map[string]string {
	variables := map[string]string{}
	for _, name := range s.Held {
		variables[name] = s.plain.Secrets[name].Value
	}
	maps.Copy(variables, s.Placeholders)
	return variables
}

// Redact takes the values out of text.
func (s Set) Redact(text string) string {
	if s.pattern == nil {
		return text
	}
	return s.pattern.ReplaceAllLiteralString(text, api.Redacted)
}
