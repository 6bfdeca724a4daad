package cli

import (
	"context"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/template/recipe"
)

// localBuild is a build request whose contexts are still folders on this machine.
type localBuild struct {
	request api.TemplateRequest
	// names holds each name to build the template under.
	names []string
	// context is the main context. It has no folder if the request came with the digest of an upload.
	context       buildContext
	namedContexts map[string]buildContext
}

func isDigest(context string) bool { return strings.HasPrefix(context, "sha256:") }

// addNamedContext adds or replaces a named context. Its source is an image, the digest of an upload, or a folder relative to dir.
func (b *localBuild) addNamedContext(name, source, dir string) {
	if isDigest(source) || strings.HasPrefix(source, api.ImageContextPrefix) {
		delete(b.namedContexts, name)
		setEntry(&b.request.NamedContexts, name, source)
		return
	}
	delete(b.request.NamedContexts, name)
	setEntry(&b.namedContexts, name, buildContext{dir: pathFrom(dir, source)})
}

// run uploads the contexts, and builds the template under each of its names. It calls built after each success.
func (b *localBuild) run(ctx context.Context, server *client.Client, built func(name string)) error {
	if b.request.Context != "" {
		b.context.dir = ""
	}
	if err := b.upload(ctx, server); err != nil {
		return err
	}
	for _, name := range b.names {
		b.request.Name = name
		template, err := b.send(ctx, server)
		if err != nil {
			return err
		}
		built(template.Name)
		b.request.NoCache = false // the other names get the steps that have just run
	}
	return nil
}

// send asks for the build. If a base turns out to have ONBUILD triggers that read a context, it uploads the whole folders and asks again.
func (b *localBuild) send(ctx context.Context, server *client.Client) (api.Template, error) {
	template, err := server.BuildTemplate(ctx, b.request)
	if err == nil || api.AsError(err).Context[recipe.WholeContextKey] != true {
		return template, err
	}
	b.request.WholeContext = true
	if err := b.upload(ctx, server); err != nil {
		return template, err
	}
	return server.BuildTemplate(ctx, b.request)
}

// upload sends the files that the build may read, and puts their digests in the request.
func (b *localBuild) upload(ctx context.Context, server *client.Client) error {
	for name, context := range b.namedContexts {
		patterns, err := b.patterns(name)
		if err != nil {
			return err
		}
		digest, err := context.upload(ctx, server, patterns)
		if err != nil {
			return err
		}
		setEntry(&b.request.NamedContexts, name, digest)
	}
	patterns, err := b.patterns("")
	if err == nil && len(patterns) > 0 && b.context.dir != "" {
		b.request.Context, err = b.context.upload(ctx, server, patterns)
	}
	return err
}

// patterns lists what the build may read from the context of this name. The main context's name is empty.
func (b *localBuild) patterns(name string) (patterns []string, _ error) {
	if b.request.WholeContext {
		return []string{"."}, nil
	} else if b.request.Dockerfile != "" {
		return recipe.ContextPatterns(b.request.Dockerfile, name)
	}
	for _, step := range b.request.BuildSteps {
		if step.Copy != nil && name == "" {
			patterns = append(patterns, step.Copy.Src)
		}
	}
	return patterns, nil
}
