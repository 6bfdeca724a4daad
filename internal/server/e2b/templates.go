package e2b

import (
	"context"
	"crypto/sha256"
	"errors"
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

// The templates that every org has. Each is built on its first use, unless the org has built its own under that name.
const (
	baseTemplate        = "base"
	interpreterTemplate = "code-interpreter-v1"
)

const defaultTag = "default"

func isDefault(id string) bool { return id == baseTemplate || id == interpreterTemplate }

func defaultSpec(id string) api.TemplateSpec {
	spec := api.TemplateSpec{Dockerfile: beginRecipe(pack.Python, true).String(), Resources: api.Resources{CPU: "1", Memory: "512Mi"}}
	if id == interpreterTemplate {
		spec.Resources.Memory = "1Gi"
	}
	return spec
}

var notInID = regexp.MustCompile(`[^a-z0-9]+`)

// templateID returns our name for one of E2B's, which may have a tag, and need not be a DNS label.
func templateID(name string) string {
	if name = strings.TrimSuffix(name, ":"+defaultTag); api.CheckName(name) == nil {
		return name
	}
	digest := sha256.Sum256([]byte(name))
	return strings.TrimLeft(fmt.Sprintf("%.48s-%x", notInID.ReplaceAllString(strings.ToLower(name), "-"), digest[:4]), "-")
}

// ensureTemplate gives not_found for one that neither exists nor is a default.
func (a *API) ensureTemplate(ctx context.Context, id string) error {
	_, err := a.templates.GetTemplate(ctx, id)
	if !api.HasCode(err, api.CodeNotFound) || !isDefault(id) {
		return err
	}
	// It may take longer than a caller waits, and the next one should not begin again.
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
	unlock, err := a.firstUses.Lock(ctx, id+api.OrgSeparator+service.CallerOf(ctx).Org)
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

// removeTemplate also removes snapshots, which to E2B are templates.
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
	for _, snapshot := range snapshots {
		err = errors.Join(err, a.checkpoints.RemoveCheckpoint(ctx, snapshot.ID))
	}
	return c.Done(err)
}
