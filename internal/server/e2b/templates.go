package e2b

// This file has the routes that find, list and remove templates, and it builds the default templates.

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/pack"
)

// These are the default templates, which every org has. Each is built on its first use, unless the org has its own template of that name.
const (
	baseTemplate        = "base"
	interpreterTemplate = "code-interpreter-v1"
)

const defaultTag = "default"

func isDefault(id string) bool { return id == baseTemplate || id == interpreterTemplate }

func defaultSpec(id string) api.TemplateSpec {
	spec := api.TemplateSpec{Dockerfile: newDockerfile(pack.Python, true).String(), Resources: api.Resources{CPU: "1", Memory: "512Mi"}}
	if id == interpreterTemplate {
		spec.Resources.Memory = "1Gi"
	}
	return spec
}

var notInID = regexp.MustCompile(`[^a-z0-9]+`)

// templateID turns E2B's name for a template into mitos's name. E2B's name may have a tag, and need not be a DNS label.
func templateID(name string) string {
	name = strings.TrimSuffix(name, ":"+defaultTag)
	if api.CheckName(name) == nil {
		return name
	}
	digest := sha256.Sum256([]byte(name))
	return strings.TrimLeft(fmt.Sprintf("%.48s-%x", notInID.ReplaceAllString(strings.ToLower(name), "-"), digest[:4]), "-")
}

// ensureTemplate checks that a template exists, and builds a default template that is missing. For any other, it returns not_found.
func (a *API) ensureTemplate(ctx context.Context, id string) error {
	_, err := a.templates.GetTemplate(ctx, id)
	if !api.HasCode(err, api.CodeNotFound) || !isDefault(id) {
		return err
	}
	// The build runs in the background. It may take longer than the caller waits, and the next caller should not start it again.
	built := make(chan error, 1)
	a.background(ctx, func(ctx context.Context) { built <- a.buildDefault(ctx, id) })
	select {
	case err := <-built:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (a *API) buildDefault(ctx context.Context, id string) error {
	unlock, err := a.defaultBuildLocks.Lock(ctx, id+api.OrgSeparator+service.CallerOf(ctx).Org)
	if err != nil {
		return err
	}
	defer unlock()
	if _, err = a.templates.GetTemplate(ctx, id); api.HasCode(err, api.CodeNotFound) {
		_, err = a.templates.BuildTemplate(ctx, api.TemplateRequest{Name: id, TemplateSpec: defaultSpec(id)})
	}
	return err
}

func (a *API) findTemplate(c server.Call) error {
	id := templateID(c.PathValue("name"))
	switch _, err := a.templates.GetTemplate(c.Context(), id); {
	case err != nil && !api.HasCode(err, api.CodeNotFound):
		return err
	case err != nil && !isDefault(id):
		if _, err := a.newestSnapshot(c.Context(), c.PathValue("name")); err != nil {
			return err
		}
	}
	return c.Reply(http.StatusOK, map[string]any{"templateID": id, "public": false})
}

func (a *API) listTemplates(c server.Call) error {
	type template struct {
		TemplateID  string    `json:"templateID"`
		Names       []string  `json:"names"`
		Aliases     []string  `json:"aliases"`
		EnvdVersion string    `json:"envdVersion"`
		BuildStatus string    `json:"buildStatus"`
		CreatedAt   time.Time `json:"createdAt"`
	}
	all, err := a.templates.ListTemplates(c.Context())
	if err != nil {
		return err
	}
	for _, id := range []string{baseTemplate, interpreterTemplate} {
		if !slices.ContainsFunc(all, func(t api.Template) bool { return t.Name == id }) {
			all = append(all, api.Template{Name: id})
		}
	}
	described := make([]template, len(all))
	for i, t := range all {
		described[i] = template{t.Name, []string{t.Name}, []string{t.Name}, envdVersion, statusReady, t.CreatedAt}
	}
	return c.Reply(http.StatusOK, described)
}

// removeTemplate removes the snapshots that have a name, or else the template. To E2B, a snapshot is a kind of template.
func (a *API) removeTemplate(c server.Call) error {
	ctx, name := c.Context(), c.PathValue("name")
	snapshots, err := a.findSnapshots(ctx, name)
	if err != nil {
		return err
	} else if len(snapshots) == 0 {
		if err := c.Require(api.ScopeTemplates); err != nil {
			return err
		}
		return c.Done(a.templates.RemoveTemplate(ctx, templateID(name)))
	}
	if err := c.Require(api.ScopeSandboxes); err != nil {
		return err
	}
	// The oldest goes first. So if this stops halfway, the name still means the same snapshot, which is its newest.
	for _, snapshot := range snapshots {
		if err := a.checkpoints.RemoveCheckpoint(ctx, snapshot.ID); err != nil {
			return err
		}
	}
	return c.Done(nil)
}
