package devcontainer

import (
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// overrideFile is the Compose file in the template that adds the dev container's settings to its service.
const overrideFile = "/var/lib/mitos/devcontainer.json"

// ComposeFiles returns the paths of the dev container's Compose files, if it has any.
func (c *Config) ComposeFiles() (files []string) {
	for _, file := range c.DockerComposeFile {
		files = append(files, c.hostPath(file))
	}
	return files
}

// AddToStack adds the dev container's service, settings and commands to a spec that brings up its Compose files.
func (c *Config) AddToStack(spec *api.TemplateSpec) {
	write := fmt.Sprintf("mkdir -p %s && printf %%s %s > %s", path.Dir(overrideFile), quote(c.override()), overrideFile)
	spec.BuildSteps = append(spec.BuildSteps, api.BuildStep{Run: write})
	spec.Compose.Files = append(spec.Compose.Files, overrideFile)
	if len(c.RunServices) > 0 {
		spec.Compose.Services = append(slices.Clone(c.RunServices), c.Service)
	}
	var lines []string
	if user := c.user(); user != "" && c.WorkspaceFolder != "/" {
		lines = append(lines, c.inService("root", quoteAll("chown", "-R", user, ".")))
	}
	var exports strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.RemoteEnv)) {
		if value := c.RemoteEnv[name]; value == nil {
			fmt.Fprintf(&exports, "unset %s; ", quote(name))
		} else {
			// The assignment comes first, because some shells split the arguments of export at spaces.
			fmt.Fprintf(&exports, "value=%s; export %s=\"$value\"; ", quoteRemote(*value), quote(name))
		}
	}
	for _, line := range c.lifecycle() {
		lines = append(lines, c.inService(c.user(), exports.String()+line))
	}
	spec.Init = append(lines, spec.Init...)
}

// ExecPrefix returns the start of a shell line that runs a command in the dev container's service, as its user.
func (c *Config) ExecPrefix() string { return c.execPrefix(c.user()) }

func (c *Config) execPrefix(user string) string {
	prefix := "docker compose exec -T --workdir " + quote(c.WorkspaceFolder)
	if user != "" {
		prefix += " --user " + quote(user)
	}
	return prefix + " " + quote(c.Service)
}

func (c *Config) inService(user, line string) string {
	return c.execPrefix(user) + " /bin/sh -c " + quote(line)
}

// override returns the content of overrideFile.
func (c *Config) override() string {
	service := map[string]any{}
	set := func(name string, value any, wanted bool) {
		if wanted {
			service[name] = value
		}
	}
	set("environment", c.ContainerEnv, len(c.ContainerEnv) > 0)
	set("user", c.ContainerUser, c.ContainerUser != "")
	set("init", true, c.Init)
	set("privileged", true, c.Privileged)
	set("cap_add", c.CapAdd, len(c.CapAdd) > 0)
	set("security_opt", c.SecurityOpt, len(c.SecurityOpt) > 0)
	set("entrypoint", []string{"/bin/sh", "-c", "while sleep 86400; do :; done"}, c.OverrideCommand != nil && *c.OverrideCommand)
	text, _ := json.Marshal(map[string]any{"services": map[string]any{c.Service: service}}) // these values always encode
	// Compose would take a single dollar sign for a variable.
	return strings.ReplaceAll(string(text), "$", "$$")
}
