package e2b

import (
	"context"
	"maps"
	"strings"

	"mitos.run/mitos/api"
)

// A note is a fact about a sandbox or a snapshot that E2B's API needs and that mitos has no field for.
// Notes are stored as metadata with a reserved prefix. Since they are stored, a key must never change its meaning.
const (
	notePrefix = "e2b.mitos.run/"

	// noteTemplate is the template's name as the caller of a create gave it. noteName is a snapshot's name.
	noteTemplate = notePrefix + "template"
	noteName     = notePrefix + "name"
	// notePublic opens a sandbox's ports to whoever knows its id.
	notePublic = notePrefix + "public"
	// noteKeys lists the latest API keys that were given tokens for the sandbox, besides the key that created it. "-" is the operator.
	noteKeys = notePrefix + "keys"
	// noteAutoResume lets traffic resume the paused sandbox. Its value is the timeout that the sandbox then gets, in seconds.
	noteAutoResume = notePrefix + "auto-resume"
	// noteReboot says that the next resume must discard the memory. noteRebootAfterTimeout says that this holds for a pause
	// that the timeout causes. So while a sandbox runs, the two notes are the same.
	noteReboot             = notePrefix + "reboot"
	noteRebootAfterTimeout = notePrefix + "reboot-after-timeout"
	// noteDeadline is set only during a pause or a resume. It is the Unix time at which the sandbox must expire if it is left running.
	noteDeadline = notePrefix + "deadline"

	yes = "true"
)

func withoutNotes(metadata api.Metadata) api.Metadata {
	own := api.Metadata{}
	maps.Copy(own, metadata)
	maps.DeleteFunc(own, func(key, _ string) bool { return strings.HasPrefix(key, notePrefix) })
	return own
}

// noteIf sets the notes to yes if the condition holds.
func noteIf(metadata api.Metadata, holds bool, notes ...string) {
	for _, note := range notes {
		if holds {
			metadata[note] = yes
		}
	}
}

// isOff reports whether an option that is on by default was set to false.
func isOff(option *bool) bool { return option != nil && !*option }

// setNote sets one note of a sandbox, or removes the note if value is nil.
func (a *API) setNote(ctx context.Context, id, note string, value *string) (api.Sandbox, error) {
	return a.sandboxes.SetMetadata(ctx, id, api.MetadataRequest{Metadata: map[string]*string{note: value}})
}
