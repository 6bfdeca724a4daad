package devcontainer

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// ProjectContext is the named context from which ImageSpec's Dockerfile copies the project.
const ProjectContext = "devcontainer-project"

// singleWord matches what can stand in a Dockerfile without quotes: an image, a stage, a user or a variable's name.
var singleWord = regexp.MustCompile(`^[\w.:/@-]+$`)

// Dockerfile returns the paths of the dev container's Dockerfile and of its context. Both are empty if it names an image.
func (c *Config) Dockerfile() (file, context string) {
	if c.Build.Dockerfile == "" {
		return "", ""
	}
	return c.hostPath(c.Build.Dockerfile), c.hostPath(c.Build.Context)
}

// ImageSpec returns the spec of a dev container that names an image or a Dockerfile. dockerfile is the text of that Dockerfile, if any.
// The spec's Dockerfile ends with instructions that add the project and the dev container's settings.
func (c *Config) ImageSpec(dockerfile string) (api.TemplateSpec, error) {
	var lines []string
	var problem error
	add := func(field, instruction string, words ...string) {
		if slices.ContainsFunc(words, func(word string) bool { return !singleWord.MatchString(word) }) || strings.ContainsAny(instruction, "\r\n\x00") {
			problem = api.Invalid("devcontainer", "the field "+field+" has a line break, or a name with a space or a symbol", "Correct that field.")
		}
		lines = append(lines, instruction)
	}
	switch {
	case dockerfile == "":
		add("image", "FROM "+c.Image, c.Image)
	case c.Build.Target != "":
		add("build.target", "FROM "+c.Build.Target, c.Build.Target)
	}
	for _, name := range slices.Sorted(maps.Keys(c.ContainerEnv)) {
		add("containerEnv", "ENV "+name+"="+quoteRemote(c.ContainerEnv[name]), name)
	}
	for _, name := range slices.Sorted(maps.Keys(c.RemoteEnv)) {
		if value := c.RemoteEnv[name]; value != nil {
			add("remoteEnv", "ENV "+name+"="+quoteRemote(*value), name)
		}
	}
	if user := c.user(); user != "" {
		add("remoteUser or containerUser", "USER "+user, user)
		add("workspaceFolder", "WORKDIR "+quote(c.WorkspaceFolder))
		lines = append(lines, fmt.Sprintf("COPY --from=%s --chown=%s . ./", ProjectContext, user))
	} else {
		add("workspaceFolder", "WORKDIR "+quote(c.WorkspaceFolder))
		// The image's own user is not known here. That user copies the files, and so owns them.
		lines = append(lines, fmt.Sprintf(`RUN --mount=type=bind,from=%s,target=/.project ["cp", "-R", "/.project/.", "."]`, ProjectContext))
	}
	if c.OverrideCommand == nil || *c.OverrideCommand {
		lines = append(lines, "ENTRYPOINT []", "CMD []", "HEALTHCHECK NONE")
	}
	if dockerfile != "" {
		lines = slices.Insert(lines, 0, dockerfile)
	}
	return api.TemplateSpec{Dockerfile: strings.Join(lines, "\n") + "\n", BuildArgs: c.Build.Args, Init: c.lifecycle()}, problem
}
