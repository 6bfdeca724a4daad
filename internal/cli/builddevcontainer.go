package cli

import (
	"cmp"
	"maps"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/cli/devcontainer"
)

// readDevcontainer reads the arguments of `template build --devcontainer`. What a spec sets takes priority over the file.
func (f buildFlags) readDevcontainer(build *localBuild) error {
	config, err := devcontainer.Read(f.devcontainer, f.context)
	if err != nil {
		return err
	}
	for _, note := range config.Notes {
		reportNotice(note)
	}
	spec, required := &build.request.TemplateSpec, config.Resources()
	spec.Resources = api.Resources{
		CPU: cmp.Or(spec.Resources.CPU, required.CPU), Memory: cmp.Or(spec.Resources.Memory, required.Memory), Disk: cmp.Or(spec.Resources.Disk, required.Disk),
	}
	files := config.ComposeFiles()
	if len(files) == 0 {
		return f.addDevcontainerImage(build, config)
	}
	project := composeProject{dir: config.Project, files: files, guestDir: config.GuestProject(), mountsParent: true, name: filepath.Base(config.Project)}
	if err := f.addStack(build, project); err != nil {
		return err
	}
	config.AddToStack(spec)
	reportNotice("a sandbox's commands run beside the stack. To run one in the dev container, begin it with: " + config.ExecPrefix())
	return nil
}

func (f buildFlags) addDevcontainerImage(build *localBuild, config *devcontainer.Config) (err error) {
	spec := &build.request.TemplateSpec
	if spec.Image != "" || spec.Dockerfile != "" || len(spec.BuildSteps) > 0 {
		return api.Invalid("spec", "it has an image, a dockerfile or build_steps, and the devcontainer.json names its own", "Remove those fields.")
	} else if len(f.env) > 0 {
		return api.Invalid("command line", "--env sets the variables of a Compose file, and the devcontainer.json names none", "Use containerEnv, with ${localEnv:NAME}.")
	}
	var text string
	if file, context := config.Dockerfile(); file != "" {
		build.context, spec.Context = buildContext{dir: context, dockerfile: file}, ""
		if text, err = readDockerfile(file); err != nil {
			return err
		}
	}
	own, err := config.ImageSpec(text)
	if err != nil {
		return err
	}
	if own.BuildArgs != nil {
		maps.Copy(own.BuildArgs, spec.BuildArgs)
		spec.BuildArgs = own.BuildArgs
	}
	spec.Dockerfile, spec.Init = own.Dockerfile, append(own.Init, spec.Init...)
	build.namedContexts[devcontainer.ProjectContext] = buildContext{dir: config.Project, whole: true}
	return nil
}
