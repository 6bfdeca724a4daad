package e2b

// This file has the routes that describe, list and kill sandboxes.

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

const (
	stateRunning = "running"
	statePaused  = "paused"
)

// sandbox is a sandbox as the SDKs see it.
type sandbox struct {
	SandboxID   string `json:"sandboxID"`
	TemplateID  string `json:"templateID"`
	Alias       string `json:"alias,omitempty"`
	EnvdVersion string `json:"envdVersion"`
	State       string `json:"state"`
	size
	DiskSizeMB int          `json:"diskSizeMB"`
	StartedAt  time.Time    `json:"startedAt"`
	EndAt      time.Time    `json:"endAt"`
	Metadata   api.Metadata `json:"metadata"`
	Lifecycle  lifecycle    `json:"lifecycle"`

	AllowInternetAccess *bool    `json:"allowInternetAccess,omitempty"`
	Network             *network `json:"network,omitempty"`
	EnvdAccessToken     string   `json:"envdAccessToken,omitempty"`
	TrafficAccessToken  string   `json:"trafficAccessToken,omitempty"`

	// The SDKs require these fields. ClientID is obsolete. The other two are null, which says that a paused sandbox is kept for ever.
	ClientID               string `json:"clientID"`
	PausedRetentionSeconds any    `json:"pausedRetentionSeconds"`
	ExpiresAt              any    `json:"expiresAt"`
}

type lifecycle struct {
	AutoResume bool   `json:"autoResume"`
	OnTimeout  string `json:"onTimeout"`
}

func describe(s api.Sandbox) sandbox {
	never := time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	described := sandbox{
		SandboxID: s.ID, TemplateID: s.Template, Alias: s.Metadata[noteTemplate], EnvdVersion: envdVersion, State: stateRunning,
		StartedAt: s.CreatedAt, EndAt: cmp.Or(s.ExpiresAt, never), Metadata: withoutNotes(s.Metadata),
		Lifecycle: lifecycle{AutoResume: s.Metadata[noteAutoResume] != "", OnTimeout: "kill"},
	}
	described.CPUCount = s.CPU
	// The server wrote these quantities, so they always parse.
	described.MemoryMB, _ = s.Memory.MiB()
	described.DiskSizeMB, _ = s.Disk.MiB()
	if s.Phase == api.PhasePaused {
		described.State = statePaused
	}
	if s.PauseOnExpiry {
		described.Lifecycle.OnTimeout = "pause"
	}
	return described
}

func (a *API) replyWithAccess(c server.Call, status int, s api.Sandbox) error {
	described, err := a.withAccess(c.Context(), s)
	if err != nil {
		return err
	}
	return c.Reply(status, described)
}

// find returns a sandbox. It reports a lost sandbox as gone, because E2B has no such state.
func (a *API) find(ctx context.Context, id string) (api.Sandbox, error) {
	s, err := a.sandboxes.Get(ctx, id)
	if err == nil && s.Phase == api.PhaseLost {
		err = service.SandboxGone(id, s.Reason)
	}
	return s, err
}

// withSandbox gives a handler the sandbox that the request's path names.
func (a *API) withSandbox(handle func(server.Call, api.Sandbox) error) func(server.Call) error {
	return func(c server.Call) error {
		s, err := a.find(c.Context(), c.PathValue("id"))
		if err != nil {
			return err
		}
		return handle(c, s)
	}
}

func (a *API) get(c server.Call, s api.Sandbox) error {
	status, err := a.sandboxes.GetNetwork(c.Context(), s.ID)
	if err != nil {
		return err
	}
	described := describe(s)
	described.Network = &network{egressRules: rulesOf(status.Allow), AllowPublicTraffic: new(s.Metadata[notePublic] == yes)}
	described.AllowInternetAccess = new(len(status.Allow) > 0)
	return c.Reply(http.StatusOK, described)
}

// kill does not use find, so that it also ends a lost sandbox and frees its disks.
func (a *API) kill(c server.Call) error {
	_, err := a.sandboxes.Terminate(c.Context(), c.PathValue("id"), api.TerminateRequest{})
	return c.Done(err)
}

func (a *API) listRunning(c server.Call) error {
	found, err := a.list(c, stateRunning)
	if err != nil {
		return err
	}
	return c.Reply(http.StatusOK, found)
}

func (a *API) listPage(c server.Call) error {
	found, err := a.list(c, strings.Join(c.URL.Query()["state"], ","))
	if err != nil {
		return err
	}
	return replyWithPage(c, found, func(s sandbox) string { return position(s.StartedAt, s.SandboxID) })
}

// list returns the sandboxes that match the request's query. states is a comma-separated list, and if it is empty any state matches.
func (a *API) list(c server.Call, states string) ([]sandbox, error) {
	query := c.URL.Query()
	metadata, badMetadata := url.ParseQuery(query.Get("metadata"))
	since, badTime := time.Parse(time.RFC3339, cmp.Or(query.Get("startedAfter"), time.Time{}.Format(time.RFC3339)))
	if cmp.Or(badMetadata, badTime) != nil {
		return nil, api.Invalid("query", "its metadata or its startedAfter cannot be read", "Give KEY=VALUE&… and an RFC 3339 time, each percent-encoded.")
	}
	all, err := a.sandboxes.List(c.Context())
	found, template := []sandbox{}, query.Get("template")
	for _, s := range all {
		described := describe(s)
		if s.Phase != api.PhaseLost && !s.CreatedAt.Before(since) && hasAll(s.Metadata, metadata) &&
			(states == "" || slices.Contains(strings.Split(states, ","), described.State)) &&
			(template == "" || template == described.Alias || templateID(template) == s.Template) {
			found = append(found, described)
		}
	}
	return found, err
}

// hasAll reports whether metadata has every pair of the filter. The SDKs percent-encode the filter's keys and values twice.
func hasAll(metadata api.Metadata, filter url.Values) bool {
	plain := func(text string) string {
		decoded, _ := url.PathUnescape(text)
		return cmp.Or(decoded, text)
	}
	for key := range filter {
		if value, present := metadata[plain(key)]; !present || value != plain(filter.Get(key)) {
			return false
		}
	}
	return true
}
