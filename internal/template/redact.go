package template

import (
	"bytes"
	"context"
	"maps"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
)

const (
	// A line of a secret that is shorter than minRedacted is not hidden, since the gaps in ordinary text would give it away.
	minRedacted = 4
	// Any redactedPiece bytes of a longer line are hidden. That covers a token out of a file, and a line that a log has cut short.
	redactedPiece = 16
)

// redactor takes a build's secrets out of its log and its errors. It ignores case, since a name that a guest looks up is reported in lower case.
type redactor struct {
	pieces map[string]bool
	// lengths says which lengths the pieces have.
	lengths [redactedPiece + 1]bool
}

func newRedactor(secrets map[string]api.BuildSecret) *redactor {
	r := &redactor{pieces: map[string]bool{}}
	for _, secret := range secrets {
		for line := range bytes.Lines(secret) {
			text := lowerASCII(string(bytes.TrimSpace(line)))
			length := min(len(text), redactedPiece)
			for start := 0; length >= minRedacted && start+length <= len(text); start++ {
				r.pieces[text[start:start+length]], r.lengths[length] = true, true
			}
		}
	}
	return r
}

// lowerASCII is like strings.ToLower, but never changes the text's length.
func lowerASCII(text string) string {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return string(lower)
}

// redact replaces each stretch of text that is made of secrets' pieces with api.Redacted.
func (r *redactor) redact(text string) string {
	if len(r.pieces) == 0 {
		return text
	}
	var shown strings.Builder
	lower, hiddenUntil := lowerASCII(text), 0
	for at := range len(text) {
		wasHidden := at < hiddenUntil
		for length := minRedacted; length <= redactedPiece && at+length <= len(text); length++ {
			if r.lengths[length] && r.pieces[lower[at:at+length]] {
				hiddenUntil = max(hiddenUntil, at+length)
			}
		}
		if at >= hiddenUntil {
			shown.WriteByte(text[at])
		} else if !wasHidden {
			shown.WriteString(api.Redacted)
		}
	}
	return shown.String()
}

// redactProgress returns a context whose progress is redacted.
func (r *redactor) redactProgress(ctx context.Context) context.Context {
	return progress.To(ctx, func(line string) { progress.Printf(ctx, "%s", r.redact(line)) })
}

// redactError returns err itself if it shows no secret, and otherwise a redacted copy.
func (r *redactor) redactError(err error) error {
	if err == nil {
		return nil
	}
	failure := *api.AsError(err)
	output, _ := failure.Context["output"].(string)
	if all := err.Error() + "\n" + output; r.redact(all) == all {
		return err
	}
	failure.Message, failure.Cause, failure.Context = r.redact(failure.Message), r.redact(failure.Cause), maps.Clone(failure.Context)
	if output != "" {
		failure.Context["output"] = r.redact(output)
	}
	return &failure
}
