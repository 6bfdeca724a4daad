package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/textfile"
)

// stdinPath stands for standard input where a path is expected.
const stdinPath = "-"

// read turns the arguments of `template build` into a build. It reads the spec and the Dockerfile, but does not call the server.
func (f buildFlags) read(args []string) (*localBuild, error) {
	if len(args) > 0 && f.context != "" {
		return nil, api.Invalid("context", "it is given both as an argument and as --context", "Remove one of the two.")
	} else if len(args) > 0 {
		f.context = args[0]
	}
	if f.platform != "" && !recipe.IsGuestPlatform(f.platform) {
		return nil, api.Invalid("platform", fmt.Sprintf("guests are linux/amd64, not %.80q", f.platform), "Remove --platform.")
	}
	build := &localBuild{names: f.names(), namedContexts: map[string]buildContext{}}
	if err := f.readSource(build); err != nil {
		return nil, err
	}
	return build, f.applyOptions(build)
}

// readSource reads the spec and the Dockerfile, and finds the main context.
func (f buildFlags) readSource(build *localBuild) (err error) {
	spec := &build.request.TemplateSpec
	if f.spec != "" {
		if *spec, err = readSpec(f.spec); err != nil {
			return err
		}
	}
	build.context.dir = filepath.Dir(cmp.Or(f.dockerfile, f.spec))
	switch {
	case f.context != "":
		build.context.dir, spec.Context = f.context, ""
	case spec.Context != "" && !isDigest(spec.Context):
		build.context.dir, spec.Context = pathFrom(filepath.Dir(f.spec), spec.Context), ""
	}
	for name, source := range spec.NamedContexts {
		build.addNamedContext(name, source, filepath.Dir(f.spec))
	}
	if err := checkFolder("context", build.context.dir); err != nil {
		return err
	}
	switch {
	case len(f.compose) > 0:
		return f.readCompose(build)
	case f.devcontainer != "":
		return f.readDevcontainer(build)
	case len(f.env) > 0:
		return api.Invalid("command line", "--env sets the variables of a Compose file, and none is given", "Use --build-arg, or an env step in the spec.")
	}
	if f.dockerfile == "" && (spec.Image != "" || spec.Dockerfile != "") {
		return nil
	}
	if f.dockerfile == "" {
		if f.dockerfile, err = findDockerfile(build.context.dir); err != nil {
			return err
		}
	}
	build.context.dockerfile = f.dockerfile
	spec.Dockerfile, err = readDockerfile(f.dockerfile)
	return err
}

// applyOptions applies the flags that mean the same for every source of a build.
func (f buildFlags) applyOptions(build *localBuild) error {
	request := &build.request
	request.NoCache, request.Target = f.noCache, cmp.Or(f.target, request.Target)
	for name, value := range f.buildArgs() {
		setEntry(&request.BuildArgs, name, value)
	}
	for _, label := range f.labels {
		name, value, _ := strings.Cut(label, "=")
		setEntry(&request.Labels, name, value)
	}
	switch f.network {
	case "none":
		request.Network.BuildAllow = []string{}
	case "", "default", "host":
	default:
		return api.Invalid("--network", fmt.Sprintf("there is no network %.80q", f.network), "Give none, or list the hosts that steps may reach in a spec's network.build_allow.")
	}
	if err := f.readSecrets(request); err != nil {
		return err
	}
	for _, flag := range f.namedContexts {
		name, source, _ := strings.Cut(flag, "=")
		if name == "" || source == "" {
			return api.Invalid("--build-context", fmt.Sprintf("%.200q is not NAME=SOURCE", flag), "Give NAME=FOLDER or NAME=docker-image://IMAGE.")
		}
		build.addNamedContext(name, source, ".")
	}
	for name, context := range build.namedContexts {
		if err := checkFolder("context "+name, context.dir); err != nil {
			return err
		}
	}
	return nil
}

// buildArgs returns the values of the --build-arg flags.
func (f buildFlags) buildArgs() map[string]string {
	args := map[string]string{}
	for _, arg := range f.args {
		name, value, given := strings.Cut(arg, "=")
		if !given {
			value, given = os.LookupEnv(name)
		}
		if given { // otherwise the ARG keeps its default, as in Docker
			args[name] = value
		}
	}
	return args
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// names returns the names to build the template under. A tag such as ghcr.io/acme/app:1.2 becomes the name app-1-2.
func (f buildFlags) names() (names []string) {
	if f.name != "" || len(f.tags) == 0 {
		names = append(names, f.name)
	}
	for _, tag := range f.tags {
		if api.CheckQualifiedName(tag) != nil {
			tag = strings.Trim(notInName.ReplaceAllString(strings.ToLower(strings.TrimSuffix(path.Base(tag), ":latest")), "-"), "-")
		}
		names = append(names, tag)
	}
	return names
}

func findDockerfile(dir string) (string, error) {
	for _, name := range []string{"Dockerfile", "dockerfile", "Containerfile"} {
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return filepath.Join(dir, name), nil
		}
	}
	absolute, _ := filepath.Abs(dir) // on failure, the message only lacks the folder
	return "", api.Invalid("Dockerfile", "there is none in "+absolute, "Name a Dockerfile with -f, or give --spec a spec that has an image.")
}

func readDockerfile(path string) (string, error) {
	var text []byte
	var err error
	if path != stdinPath {
		text, err = textfile.Read(path)
	} else if text, err = io.ReadAll(os.Stdin); err == nil {
		text, err = textfile.Decode(text)
	}
	if err != nil || strings.TrimSpace(string(text)) == "" {
		return "", api.Invalid("Dockerfile", cmp.Or(err, fmt.Errorf("%s is empty", path)).Error(), "Give the path of a Dockerfile, saved as UTF-8.")
	}
	return string(text), otherFormat("Dockerfile", path, text)
}

func checkFolder(input, dir string) error {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return api.Invalid(input, fmt.Sprintf("%.200q is not a folder", dir), "Give the folder that the build's steps copy from.")
	}
	return nil
}

// pathFrom resolves a path that may be relative to dir.
func pathFrom(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// setEntry sets one entry of a map that may be nil.
func setEntry[V any](entries *map[string]V, key string, value V) {
	if *entries == nil {
		*entries = map[string]V{}
	}
	(*entries)[key] = value
}
