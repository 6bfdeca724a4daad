// Package devcontainer turns a devcontainer.json into the spec of a template.
//
// An image or a Dockerfile becomes the template's own root. A Compose file becomes a stack in the dev pack.
package devcontainer

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tailscale/hujson"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// Config is a devcontainer.json, with its variables substituted.
type Config struct {
	// Project is the folder that is copied into the template.
	Project string
	// Notes has a sentence for each field that a template cannot honour.
	Notes []string

	// dir is the folder of the devcontainer.json, which its paths are relative to.
	dir string
	fields
}

// fields holds what a template can honour.
type fields struct {
	Image string
	Build struct {
		Dockerfile, Context, Target string
		Args                        map[string]string
	}
	// DockerFile and Context are the older places of the fields in Build.
	DockerFile, Context string

	DockerComposeFile stringList
	Service           string
	RunServices       []string

	WorkspaceFolder           string
	ContainerEnv              map[string]string
	RemoteEnv                 map[string]*string
	ContainerUser, RemoteUser string
	OverrideCommand           *bool

	// A whole VM needs none of these four. A service of a stack gets them.
	Init, Privileged    bool
	CapAdd, SecurityOpt []string

	OnCreateCommand, UpdateContentCommand, PostCreateCommand, PostStartCommand commands

	HostRequirements struct {
		CPUs            int
		Memory, Storage string
	}
}

// Read reads a devcontainer.json. If project is empty, it is the folder that holds the .devcontainer folder, or else the file.
func Read(path, project string) (*Config, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	config := &Config{dir: filepath.Dir(path)}
	if config.Project, err = filepath.Abs(cmp.Or(project, projectOf(config.dir))); err != nil {
		return nil, err
	}
	text, err := textfile.Read(path)
	if err == nil {
		err = config.parse(text)
	}
	if err != nil {
		return nil, api.Invalid("devcontainer", fmt.Sprintf("%s: %.300s", path, err), "Give a devcontainer.json: JSON, which may have comments, saved as UTF-8.")
	}
	return config, config.check()
}

func projectOf(dir string) string {
	for _, candidate := range []string{dir, filepath.Dir(dir)} {
		if filepath.Base(candidate) == ".devcontainer" {
			return filepath.Dir(candidate)
		}
	}
	return dir
}

func (c *Config) parse(text []byte) error {
	standard, err := hujson.Standardize(append(bytes.Clone(text), '\n')) // a last comment must end in a newline
	if err != nil {
		return explainSyntax(text, err)
	}
	var document map[string]any
	if err := json.Unmarshal(standard, &document); err != nil {
		return errors.New("it is not a JSON object")
	}
	c.Notes = notesOn(document)
	folder, _ := document["workspaceFolder"].(string)
	if folder == "" && document["dockerComposeFile"] != nil {
		folder = "/"
	}
	document["workspaceFolder"] = cmp.Or(folder, c.GuestProject())
	c.WorkspaceFolder, _ = c.substitute(document["workspaceFolder"]).(string)
	// Decode the fields one by one, so that an error can name its field.
	for _, name := range slices.Sorted(maps.Keys(document)) {
		field, _ := json.Marshal(map[string]any{name: c.substitute(document[name])}) // it came from JSON
		if err := json.Unmarshal(field, &c.fields); err != nil {
			return fmt.Errorf("the field %s has a value of the wrong kind", name)
		}
	}
	c.Build.Dockerfile, c.Build.Context = cmp.Or(c.Build.Dockerfile, c.DockerFile), cmp.Or(c.Build.Context, c.Context, ".")
	return nil
}

// explainSyntax names the stray character on the line at which the parser stopped, if there is one.
func explainSyntax(text []byte, failure error) error {
	message, line := strings.TrimPrefix(failure.Error(), "hujson: "), 0
	_, _ = fmt.Sscanf(message, "line %d", &line) // a message without a line is returned as it is
	if lines := strings.Split(string(text), "\n"); line >= 1 && line <= len(lines) && textfile.Oddity(lines[line-1]) != "" {
		return fmt.Errorf("line %d has %s", line, textfile.Oddity(lines[line-1]))
	}
	return errors.New(message)
}

func (c *Config) check() error {
	switch {
	case c.Image == "" && c.Build.Dockerfile == "" && len(c.DockerComposeFile) == 0:
		return api.Invalid("devcontainer", "it has none of image, build.dockerfile and dockerComposeFile", "Set one of those fields.")
	case len(c.DockerComposeFile) > 0 && c.Service == "":
		return api.Invalid("devcontainer", "it has dockerComposeFile, but no service", "Set service to the Compose service to develop in.")
	}
	return nil
}

// GuestProject returns where a dev container has the project by default. A stack's project is copied there too,
// because its Compose file often mounts the folder above the project at /workspaces.
func (c *Config) GuestProject() string { return "/workspaces/" + filepath.Base(c.Project) }

// hostPath resolves one of the file's paths.
func (c *Config) hostPath(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(c.dir, path)
}

func (c *Config) user() string { return cmp.Or(c.RemoteUser, c.ContainerUser) }

// Resources returns the size that hostRequirements asks for.
func (c *Config) Resources() (size api.Resources) {
	if cpus := c.HostRequirements.CPUs; cpus > 0 {
		size.CPU = api.Quantity(fmt.Sprint(cpus))
	}
	binaryUnits := strings.NewReplacer("kb", "Ki", "mb", "Mi", "gb", "Gi", "tb", "Ti")
	size.Memory = api.Quantity(binaryUnits.Replace(strings.ToLower(c.HostRequirements.Memory)))
	size.Disk = api.Quantity(binaryUnits.Replace(strings.ToLower(c.HostRequirements.Storage)))
	return size
}

// stringList is a string or an array of strings.
type stringList []string

func (l *stringList) UnmarshalJSON(text []byte) error {
	var single string
	if json.Unmarshal(text, &single) == nil && single != "" {
		*l = []string{single}
		return nil
	}
	return json.Unmarshal(text, (*[]string)(l))
}
