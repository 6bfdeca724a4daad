package compose

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/bounded"
)

// maxImages limits the services of a stack, and the images that are pulled for it.
const maxImages = 100

// service is the part of a service's resolved configuration that says where its image comes from.
type service struct {
	Image      string `json:"image"`
	PullPolicy string `json:"pull_policy"`
	Build      *struct {
		Context          string            `json:"context"`
		Dockerfile       string            `json:"dockerfile"`
		DockerfileInline string            `json:"dockerfile_inline"`
		Args             map[string]string `json:"args"`
	} `json:"build"`
}

// Images checks the Compose files, and lists the images that the stack needs from registries. It does not need Docker's daemon.
// The list has the images of the services, and the base images of the services that are built.
func (s Stack) Images(ctx context.Context) ([]string, error) {
	config, err := s.query(ctx, s.composeCommand("config", "--format=json")...)
	if err != nil {
		return nil, explain(err, "Compose cannot read the project", "Fix the Compose file. The template must have every file that it refers to.")
	}
	return imagesOf(config, func(path string) string {
		dockerfile := bounded.Buffer{Limit: maxAnswer}
		_ = s.Guest.ReadFile(ctx, path, &dockerfile) // Docker reports a Dockerfile that cannot be read, when it builds the service
		return string(dockerfile.Bytes)
	})
}

// imagesOf lists the images that a project needs. config is the output of `docker compose config`.
func imagesOf(config []byte, readFile func(path string) string) ([]string, error) {
	var project struct {
		Services map[string]service `json:"services"`
	}
	if err := json.Unmarshal(config, &project); err != nil {
		return nil, api.NewError(api.CodeBuildFailed, "Compose's configuration cannot be read", fmt.Sprintf("%.300s", err), "Build on the dev pack, or on an image with Compose 2.20 or later.")
	}
	tooMany := api.Invalid("compose", fmt.Sprintf("the stack has over %d services or images", maxImages), "Start only some services, with compose.services.")
	if len(project.Services) > maxImages {
		return nil, tooMany
	}
	needed, built := map[string]bool{}, map[string]bool{}
	for _, service := range project.Services {
		build := service.Build
		if build == nil {
			needed[service.Image] = needed[service.Image] || service.PullPolicy != "never"
			continue
		}
		built[service.Image] = true
		dockerfile := build.DockerfileInline
		if file := cmp.Or(build.Dockerfile, "Dockerfile"); dockerfile == "" && path.IsAbs(file) {
			dockerfile = readFile(file)
		} else if dockerfile == "" && path.IsAbs(build.Context) { // any other context is a URL
			dockerfile = readFile(path.Join(build.Context, file))
		}
		for _, image := range recipe.BaseImages(dockerfile, build.Args) {
			needed[image] = true
		}
	}
	maps.DeleteFunc(needed, func(image string, pull bool) bool { return !pull || image == "" || built[image] })
	if len(needed) > maxImages {
		return nil, tooMany
	}
	return slices.Sorted(maps.Keys(needed)), nil
}
