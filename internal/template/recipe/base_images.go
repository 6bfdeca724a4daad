package recipe

import (
	"strconv"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"mitos.run/mitos/api"
)

// BaseImages lists the images that a Dockerfile names in FROM, COPY --from and RUN --mount, in any of its stages.
// It is for a Dockerfile that Docker will build, so it leaves it to Docker to report mistakes.
func BaseImages(text string, args map[string]string) (images []string) {
	d, err := parse(text)
	if err != nil {
		return nil
	}
	d.spec = api.TemplateSpec{BuildArgs: args}
	if d.declareGlobals(d.stages[len(d.stages)-1].Name) != nil {
		return nil
	}
	for index, stage := range d.stages {
		add := func(name string) {
			_, isStage := instructions.HasStage(d.stages[:index], name)
			if _, notNumber := strconv.Atoi(name); !isStage && notNumber != nil && name != "" && name != Scratch {
				images = append(images, name)
			}
		}
		if name, err := d.expander(d.globals, false)(stage.BaseName); err == nil {
			add(name)
		}
		for _, command := range stage.Commands {
			if copied, isCopy := command.(*instructions.CopyCommand); isCopy {
				add(copied.From)
			} else if run, isRun := command.(*instructions.RunCommand); isRun {
				for _, mount := range instructions.GetMounts(run) {
					add(mount.From)
				}
			}
		}
	}
	return images
}
