package e2b

// This file has the route that creates a sandbox.

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

// These are the timeouts, in seconds, for a request that gives none. The older routes have the short timeout.
const (
	shortTimeout = 15
	longTimeout  = 300
)

type size struct {
	CPUCount int `json:"cpuCount"`
	MemoryMB int `json:"memoryMB"`
}

func (s size) resources() (resources api.Resources) {
	if s.CPUCount != 0 {
		resources.CPU = api.Quantity(strconv.Itoa(s.CPUCount))
	}
	if s.MemoryMB != 0 {
		resources.Memory = api.Mebibytes(s.MemoryMB)
	}
	return resources
}

type timeout struct {
	Timeout *int64 `json:"timeout"`
}

// seconds returns the timeout as a TTL. It turns 0 into 1, because 0 means "at once" to E2B and "never" to mitos.
func (t timeout) seconds(otherwise int64) int64 {
	if t.Timeout == nil {
		return otherwise
	}
	return cmp.Or(*t.Timeout, 1)
}

type createRequest struct {
	TemplateID string `json:"templateID"`
	size
	timeout
	AutoPause       bool  `json:"autoPause"`
	AutoPauseMemory *bool `json:"autoPauseMemory"`
	AutoResume      struct {
		Enabled bool `json:"enabled"`
	} `json:"autoResume"`
	AllowInternetAccess *bool             `json:"allow_internet_access"`
	Network             json.RawMessage   `json:"network"`
	Metadata            api.Metadata      `json:"metadata"`
	EnvVars             map[string]string `json:"envVars"`
	// These two are accepted and not read. Every sandbox is secure, and the SDK starts the MCP servers by itself.
	Secure any `json:"secure"`
	MCP    any `json:"mcp"`
}

// native translates the request to mitos's API. The template or snapshot is left for findSource to fill in.
func (r createRequest) native(defaultTimeout int64) (api.CreateRequest, error) {
	var network network
	if err := unmarshal(r.Network, &network); err != nil {
		return api.CreateRequest{}, err
	}
	seconds, notes := r.seconds(defaultTimeout), withoutNotes(r.Metadata)
	if len(notes) != len(r.Metadata) {
		return api.CreateRequest{}, api.Invalid("metadata", "keys that begin with "+notePrefix+" are reserved for the server", "Choose another key.")
	}
	notes[noteTemplate] = r.TemplateID
	noteIf(notes, !isOff(network.AllowPublicTraffic), notePublic)
	noteIf(notes, isOff(r.AutoPauseMemory), noteReboot, noteRebootAfterTimeout)
	if r.AutoResume.Enabled {
		notes[noteAutoResume] = strconv.FormatInt(max(seconds, longTimeout), 10)
	}
	return api.CreateRequest{
		Env: r.EnvVars, Metadata: notes, Resources: r.resources(), TTLSeconds: seconds, PauseOnExpiry: r.AutoPause,
		Network: network.allowlist(r.AllowInternetAccess), ReplaceNetwork: true,
	}, network.check()
}

func (a *API) create(defaultTimeout int64) func(server.Call) error {
	return func(c server.Call) error {
		var asked createRequest
		if err := decode(c, &asked); err != nil {
			return err
		}
		request, err := asked.native(defaultTimeout)
		if err != nil {
			return err
		}
		request.IdempotencyKey = c.Header.Get(api.IdempotencyHeader)
		if err := a.findSource(c.Context(), asked.TemplateID, &request); err != nil {
			return err
		}
		made, err := a.sandboxes.Create(c.Context(), request)
		c.NoteCreated(made)
		if err != nil {
			return err
		}
		return a.replyWithAccess(c, http.StatusCreated, made)
	}
}

// findSource sets the request's template to the template with this name. If there is none, it sets the snapshot with this name.
func (a *API) findSource(ctx context.Context, name string, request *api.CreateRequest) error {
	if name == "" {
		return api.Invalid("templateID", "it is missing", "Give a template, such as "+baseTemplate+".")
	}
	if err := a.ensureTemplate(ctx, templateID(name)); !api.HasCode(err, api.CodeNotFound) {
		request.Template = templateID(name)
		return err
	}
	newest, err := a.newestSnapshot(ctx, name)
	request.Snapshot, request.DiscardMemory = newest.ID, newest.Metadata[noteReboot] == yes
	return err
}

// newestSnapshot returns the newest snapshot with a name. Callers look for a template first, so its error says that neither exists.
func (a *API) newestSnapshot(ctx context.Context, name string) (api.Checkpoint, error) {
	snapshots, err := a.findSnapshots(ctx, name)
	if err != nil || len(snapshots) == 0 {
		return api.Checkpoint{}, cmp.Or(err, noTemplate(name))
	}
	return snapshots[len(snapshots)-1], nil
}

func noTemplate(name string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("template %.80q not found", name), "no template or snapshot of this server has that name",
		"Build it here with Template.build, or use "+baseTemplate+".")
}
