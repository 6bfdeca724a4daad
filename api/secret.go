package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
)

// Secret is a value that is never logged, and never stored in the clear. In JSON, a string is short for one without hosts.
type Secret struct {
	Value string `json:"value"`
	// Hosts makes it a brokered secret: the guest gets a placeholder, which becomes the value in HTTPS headers to these names.
	Hosts []string `json:"hosts,omitzero"`
}

// UnmarshalJSON never quotes its input.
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

// Redacted stands where a secret would.
const Redacted = "[secret]"
