package recipe

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// DefaultDir is where commands run unless the image has a WORKDIR.
const DefaultDir = "/workspace"

func fromSteps(spec api.TemplateSpec, resolver Resolver) (Recipe, error) {
	base, err := resolver.Base(spec.Image)
	if err != nil {
		return Recipe{}, err
	}
	base.Dir = DefaultDir
	stage := newStage(base)
	if !base.IsTemplate {
		stage.SetStart(nil)
		stage.Shell = nil
	}
	stage.begin(&Step{Kind: "from", Text: "FROM " + spec.Image})
	for index, given := range spec.BuildSteps {
		step := &Step{Index: index}
		if err := stage.addStep(step, given, resolver, spec.Context); err != nil {
			return Recipe{}, err
		}
		stage.Steps = append(stage.Steps, step)
	}
	return Recipe{Stages: []*Stage{stage}}, nil
}

func (s *Stage) addStep(step *Step, given api.BuildStep, resolver Resolver, context string) (err error) {
	kinds := 0
	is := func(kind string, set bool, text string) bool {
		if set {
			kinds, step.Kind, step.Text = kinds+1, kind, strings.ToUpper(kind)+" "+text
		}
		return set
	}
	if is("run", strings.TrimSpace(given.Run) != "", given.Run) {
		step.Action = Run{Argv: s.InShell(given.Run), Env: s.Env, Dir: s.Dir, User: s.User}
	}
	if is("workdir", given.Workdir != "", given.Workdir) {
		step.Action = s.setWorkdir(given.Workdir)
	}
	if is("user", given.User != "", given.User) {
		s.User = given.User
	}
	if names := slices.Sorted(maps.Keys(given.Env)); is("env", len(names) > 0, strings.Join(names, " ")) {
		for _, name := range names {
			if s.Env, err = withVariable(s.Env, name, given.Env[name]); err != nil {
				return step.planError(err)
			}
		}
	}
	if c := given.Copy; c != nil && is("copy", c.Src != "" && c.Dest != "", c.Src+" "+c.Dest) {
		action := Copy{Path: s.resolve(c.Dest)}
		files, err := resolver.Context(context)
		if err == nil {
			err = action.addLocal(files, c.Src, false)
		}
		if err != nil {
			return step.planError(err)
		}
		step.Action = action
	}
	if kinds != 1 {
		return api.Invalid("template", fmt.Sprintf("build_steps[%d] is not exactly one step", step.Index),
			"Give each step exactly one of run, copy (with src and dest), env (names and values), workdir and user.")
	}
	return nil
}

// planError describes an error that was found while planning this step. An error that already has a code is returned as it is.
func (s *Step) planError(err error) error {
	if api.AsError(err).Code != api.CodeInternal {
		return err
	}
	return s.Failure(err.Error(), "")
}
