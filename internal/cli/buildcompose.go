package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/textfile"
)

// composeProject is a local folder with Compose files in it.
type composeProject struct {
	dir   string
	files []string
	// guestDir is the template's folder that the project is copied to.
	guestDir string
	// mountsParent allows a service to mount a folder above the project, as a dev container's service usually does.
	mountsParent bool
	// name is the project's name, unless its files give it one.
	name string
}

// readCompose reads the arguments of `template build --compose`.
func (f buildFlags) readCompose(build *localBuild) error {
	dir, err := filepath.Abs(cmp.Or(f.context, filepath.Dir(f.compose[0])))
	if err != nil {
		return err
	}
	first, err := filepath.Abs(f.compose[0])
	if err != nil {
		return err
	}
	return f.addStack(build, composeProject{dir: dir, files: f.compose, guestDir: recipe.DefaultDir, name: filepath.Base(filepath.Dir(first))})
}

// addStack makes a build copy a project into its template, and bring up the project's stack.
func (f buildFlags) addStack(build *localBuild, project composeProject) error {
	spec := &build.request.TemplateSpec
	if spec.Dockerfile != "" || spec.Compose != nil {
		return api.Invalid("spec", "it has a dockerfile or a compose field, and the command line names a Compose file too", "Remove that field.")
	}
	if err := checkFolder("context", project.dir); err != nil {
		return err
	}
	spec.Image, spec.Compose = cmp.Or(spec.Image, api.DevPack), &api.Compose{}
	env := map[string]string{}
	if name := composeName(project.name); name != "" && !setsProjectName(filepath.Join(filepath.Dir(project.files[0]), ".env")) {
		env[projectNameVariable] = name
	}
	for _, file := range project.files {
		relative, hasName, err := project.checkFile(file)
		if err != nil {
			return err
		}
		spec.Compose.Files = append(spec.Compose.Files, path.Join(project.guestDir, relative))
		if hasName {
			delete(env, projectNameVariable)
		}
	}
	given, err := parseEnv(f.env)
	if err != nil {
		return err
	}
	maps.Copy(env, given)
	steps := []api.BuildStep{{Workdir: project.guestDir}, {Copy: &api.CopyStep{Src: ".", Dest: "."}}}
	if len(env) > 0 {
		steps = append(steps, api.BuildStep{Env: env})
	}
	// The spec's own steps come last, so that they can prepare the project's files.
	spec.BuildSteps = append(steps, spec.BuildSteps...)
	build.context, spec.Context = buildContext{dir: project.dir, whole: true}, ""
	return nil
}

const projectNameVariable = "COMPOSE_PROJECT_NAME"

var notInProjectName = regexp.MustCompile(`[^a-z0-9_-]`)

// composeName returns the name that Compose gives to a project in a folder of this name.
func composeName(folder string) string {
	return strings.TrimLeft(notInProjectName.ReplaceAllString(strings.ToLower(folder), ""), "_-")
}

func setsProjectName(envFile string) bool {
	text, _ := os.ReadFile(envFile) // most projects have none
	return regexp.MustCompile(`(?m)^\s*(export\s+)?` + projectNameVariable + `\s*=`).Match(text)
}

// checkFile checks that a Compose file, and the files that it refers to, are inside the project's folder.
// It returns the file's path in that folder, and whether the file names the project.
func (p composeProject) checkFile(file string) (relative string, hasName bool, _ error) {
	text, err := textfile.Read(file)
	var document yaml.Node
	if err == nil {
		err = yaml.Unmarshal(text, &document)
	}
	if checkComposeShape(text) != nil {
		if err := explainOddity("compose", file, text, checkComposeShape); err != nil {
			return "", false, err
		}
	}
	if err != nil || len(document.Content) == 0 || document.Content[0].Kind != yaml.MappingNode {
		problem := cmp.Or(err, errors.New("it has no services"))
		return "", false, api.Invalid("compose", fmt.Sprintf("%s: %.300s", file, strings.TrimPrefix(problem.Error(), "yaml: ")), "Give a Compose file: YAML, saved as UTF-8.")
	}
	const remedy = "Give the folder that holds the whole project as the last argument, as in `mitos template build --name app --compose deploy/compose.yaml .`"
	relative, inside := p.relative(file)
	if !inside {
		return "", false, api.Invalid("compose", fmt.Sprintf("%s is outside %s, the folder that is copied into the template", file, p.dir), remedy)
	}
	// Compose resolves the paths of every file against the folder of the first.
	for _, parent := range parentPaths(document.Content[0], "", !p.mountsParent) {
		referenced, _, _ := strings.Cut(parent.Value, ":")
		if _, inside := p.relative(filepath.Join(filepath.Dir(p.files[0]), referenced)); !inside {
			return "", false, api.Invalid("compose", fmt.Sprintf("%s: line %d: %.200s is outside %s, the folder that is copied into the template", file, parent.Line, referenced, p.dir), remedy)
		}
	}
	var top struct{ Name any }
	_ = document.Decode(&top) // Compose reports what is wrong with the file
	return relative, top.Name != nil, nil
}

// checkComposeShape reports a text that is not a mapping of services to their fields. Compose's own verdict counts, so it only serves to find a stray character.
func checkComposeShape(text []byte) error {
	var file struct{ Services map[string]map[string]any }
	if err := yaml.Unmarshal(text, &file); err != nil {
		return err
	}
	for name, service := range file.Services {
		for field := range service {
			if strings.ContainsFunc(name+field, textfile.IsHidden) {
				return errors.New("a name has a hidden character")
			}
		}
	}
	if len(file.Services) == 0 {
		return errors.New("it has no services")
	}
	return nil
}

func (p composeProject) relative(file string) (relative string, inside bool) {
	absolute, err := filepath.Abs(file)
	if err == nil {
		relative, err = filepath.Rel(p.dir, absolute)
	}
	return filepath.ToSlash(relative), err == nil && filepath.IsLocal(relative)
}

// parentPaths returns the paths below a node of a Compose file that begin with "..". key is the name of the field that holds the node.
func parentPaths(node *yaml.Node, key string, withVolumes bool) (found []*yaml.Node) {
	pathKeys := []string{"build", "context", "env_file", "file", "include", "path"}
	if withVolumes {
		pathKeys = append(pathKeys, "volumes", "source")
	}
	if node.Kind == yaml.ScalarNode && strings.HasPrefix(node.Value, "..") && slices.Contains(pathKeys, key) {
		return []*yaml.Node{node}
	}
	for i, child := range node.Content {
		if node.Kind != yaml.MappingNode {
			found = append(found, parentPaths(child, key, withVolumes)...)
		} else if i%2 == 1 {
			found = append(found, parentPaths(child, node.Content[i-1].Value, withVolumes)...)
		}
	}
	return found
}
