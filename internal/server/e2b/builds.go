package e2b

// This file builds templates for the SDKs. uploads.go receives a build's files, and buildstatus.go reports its progress.

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/progress"
)

const (
	statusWaiting  = "waiting"
	statusBuilding = "building"
	statusReady    = "ready"
	statusError    = "error"

	// buildRetention is how long a build waits to be started, and then how long its outcome is kept.
	buildRetention = time.Hour
	maxBuilds      = 256
	maxTags        = 16
	maxLogBytes    = 1 << 20

	// e2bBaseImage is the image that the SDKs build on by default.
	e2bBaseImage = "e2bdev/base"
)

// build is one build of a template. Separate requests announce it, upload its files, and start it.
type build struct {
	// ids has the name of one mitos template for each tag.
	ids       []string
	resources api.Resources
	uploads   *uploads
	start     chan buildRequest

	mu       sync.Mutex
	status   string
	failure  string
	log      []logEntry
	logBytes int
}

type buildRequest struct {
	FromImage    string `json:"fromImage"`
	FromTemplate string `json:"fromTemplate"`
	Steps        []step `json:"steps"`
	StartCmd     string `json:"startCmd"`
	ReadyCmd     string `json:"readyCmd"`
	Force        bool   `json:"force"`
}

func (a *API) announceBuild(c server.Call) error {
	var request struct {
		Name  string   `json:"name"`
		Alias string   `json:"alias"`
		Tags  []string `json:"tags"`
		size
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	name, tag, tagged := strings.Cut(cmp.Or(request.Name, request.Alias), ":")
	if tagged || len(request.Tags) == 0 {
		request.Tags = append([]string{cmp.Or(tag, defaultTag)}, request.Tags...)
	}
	if name == "" || len(request.Tags) > maxTags {
		return api.Invalid("request", fmt.Sprintf("it has no name, or over %d tags", maxTags), "Give the template a name, and fewer tags.")
	}
	b := &build{resources: request.resources(), uploads: newUploads(), start: make(chan buildRequest, 1), status: statusWaiting}
	for _, tag := range request.Tags {
		b.ids = append(b.ids, templateID(name+":"+tag))
	}
	id, added := a.builds.add(service.CallerOf(c.Context()).Org, maxBuilds, b)
	if !added {
		return api.NewError(api.CodeRateLimited, "too many builds", fmt.Sprintf("the org has started %d builds within an hour", maxBuilds), "Try again later.")
	}
	a.background(c.Context(), func(ctx context.Context) {
		defer a.builds.remove(id)
		b.finish(a.runBuild(progress.To(ctx, b.print), b))
		select {
		case <-time.After(buildRetention):
		case <-ctx.Done():
		}
	})
	return c.Reply(http.StatusAccepted, map[string]any{
		"templateID": b.ids[0], "buildID": id, "names": []string{name}, "aliases": []string{name}, "tags": request.Tags, "public": false,
	})
}

func (a *API) findBuild(c server.Call) (*build, error) {
	if b, found := a.builds.get(service.CallerOf(c.Context()).Org, c.PathValue("build")); found {
		return b, nil
	}
	return nil, noBuild()
}

func noBuild() error {
	return api.NewError(api.CodeNotFound, "no such build", "it is over an hour old, or the server has restarted", "Build the template again.")
}

func (a *API) startBuild(c server.Call) error {
	var request buildRequest
	b, err := a.findBuild(c)
	if err != nil {
		return err
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.status != statusWaiting {
		return api.NewError(api.CodeConflict, "cannot start the build", "it has been started already", "Ask for its status.")
	}
	b.status = statusBuilding
	b.start <- request
	c.Writer().WriteHeader(http.StatusAccepted)
	return nil
}

// runBuild waits for the request that starts a build, and then builds.
func (a *API) runBuild(ctx context.Context, b *build) error {
	defer b.uploads.abandon()
	var request buildRequest
	select {
	case request = <-b.start:
	case <-time.After(buildRetention):
		return noBuild()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	files, err := b.uploads.finish()
	if err != nil {
		return err
	}
	err = a.buildTags(ctx, b, request, files)
	if request.FromImage == e2bBaseImage && api.HasCode(err, api.CodePullFailed) {
		progress.Printf(ctx, "Note: %s cannot be pulled, so this builds on the template %s, which has Python and no Node.", e2bBaseImage, baseTemplate)
		request.FromImage, request.FromTemplate = "", baseTemplate
		err = a.buildTags(ctx, b, request, files)
	}
	return err
}

// buildTags builds one template for each tag. All but the first come from the cache.
func (a *API) buildTags(ctx context.Context, b *build, asked buildRequest, files string) (err error) {
	request := api.TemplateRequest{TemplateSpec: api.TemplateSpec{Context: files, Start: asked.StartCmd, Ready: asked.ReadyCmd, Resources: b.resources}}
	request.NoCache = asked.Force || slices.ContainsFunc(asked.Steps, func(s step) bool { return s.Force })
	if request.Dockerfile, err = a.dockerfile(ctx, asked); err != nil {
		return err
	}
	for _, request.Name = range b.ids {
		if _, err := a.templates.BuildTemplate(ctx, request); err != nil {
			return err
		}
		request.NoCache = false
	}
	return nil
}

func (a *API) dockerfile(ctx context.Context, request buildRequest) (string, error) {
	base := request.FromImage
	if request.FromTemplate != "" && base == "" {
		base = templateID(request.FromTemplate)
		if err := a.ensureTemplate(ctx, base); err != nil {
			return "", err
		}
	} else if request.FromTemplate != "" || !singleWord.MatchString(base) {
		return "", api.Invalid("request", "it does not name one image or one template", "Set fromImage to an OCI reference, or else fromTemplate.")
	}
	writer := newDockerfile(base, request.FromImage != "")
	for _, step := range request.Steps {
		if err := writer.add(step); err != nil {
			return "", err
		}
	}
	return writer.String(), nil
}
