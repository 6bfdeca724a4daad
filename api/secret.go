package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
)

// Secret is a value that is never logged, and never stored unencrypted.
// In JSON, a plain string stands for a secret without hosts.
type Secret struct {
	Value string `json:"value"`
	// Hosts makes the secret a brokered secret.
	// The guest gets a placeholder, and the proxy replaces it with the value in HTTPS headers sent to these hosts.
	Hosts []string `json:"hosts,omitzero"`
}

// UnmarshalJSON accepts a string or an object. Its error never quotes the input, which may hold a secret.
func (s *Secret) UnmarshalJSON(text []byte) error {
	type fields Secret
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if json.Unmarshal(text, &s.Value) != nil && decoder.Decode((*fields)(s)) != nil {
		return errors.New(`a secret is a string, or {"value": "…", "hosts": ["…"]}`)
	}
	return nil
}

// Format hides the value.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, Redacted) }

// LogValue hides the value.
func (Secret) LogValue() slog.Value { return slog.StringValue(Redacted) }

// BuildSecret is a value that only a template's build steps see. It is never logged and never stored. In JSON it is base64.
type BuildSecret []byte

// Format hides the value.
func (BuildSecret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, Redacted) }

// LogValue hides the value.
func (BuildSecret) LogValue() slog.Value { return slog.StringValue(Redacted) }

// Redacted is printed in place of a secret's value.
const Redacted = "[secret]"
