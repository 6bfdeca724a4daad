package e2b

import (
	"context"
	"maps"
	"strings"

	"mitos.run/mitos/api"
)

// Notes are what E2B knows of a sandbox or a snapshot and mitos does not. They are stored as metadata, so no key may change its meaning.
const (
	notePrefix = "e2b.mitos.run/"

	// noteTemplate is the name that a sandbox's template was asked for by, and noteName that of a snapshot.
	noteTemplate = notePrefix + "template"
	noteName     = notePrefix + "name"
	// notePublic opens a sandbox's ports to whoever knows its id.
	notePublic = notePrefix + "public"
	// noteKeys lists the last API keys that were given its tokens, besides the one that made it. The operator has "-".
	noteKeys = notePrefix + "keys"
	// noteAutoResume is the timeout, in seconds, of a sandbox that traffic has resumed.
	noteAutoResume = notePrefix + "auto-resume"
	// noteReboot says that the next resume is to discard the memory. A resume sets it to noteRebootAfterTimeout.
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

func noteIf(metadata api.Metadata, holds bool, notes ...string) {
	for _, note := range notes {
		if holds {
			metadata[note] = yes
		}
	}
}

// isOff reads an option that is on unless it is given.
func isOff(option *bool) bool { return option != nil && !*option }

// setNote sets one note of a sandbox, or removes the note if value is nil.
func (a *API) setNote(ctx context.Context, id, note string, value *string) (api.Sandbox, error) {
	return a.sandboxes.SetMetadata(ctx, id, api.MetadataRequest{Metadata: map[string]*string{note: value}})
}
