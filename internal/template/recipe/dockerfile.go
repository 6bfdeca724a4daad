package recipe

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/linter"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"mitos.run/mitos/api"
)

// dockerfile plans the stages that the target needs, and no others.
type dockerfile struct {
	Recipe
	spec     api.TemplateSpec
	resolver Resolver

	text   []byte
	escape rune
	// nodes holds each instruction, by the number of its first line.
	nodes      map[int]*Step
	stages     []instructions.Stage
	globalArgs []instructions.ArgCommand
	lint       *linter.Linter

	planned  map[int]*Stage
	problems []problem
	// triggers counts the ONBUILD instructions that have been planned.
	triggers int

	// unused holds the request's build arguments that nothing has taken yet.
	unused map[string]string
	// expanded counts the bytes that expanding variables has produced.
	expanded int
	// globals are the arguments before the first FROM.
	globals []string
	// argsOf holds the arguments that each stage passes on to the stages that are built FROM it.
	argsOf map[*Stage][]string

	// These come from the predefined arguments.
	proxyEnv       []string
	cacheNamespace string
	skipTriggers   bool
}

// fromDockerfile plans a Dockerfile twice. The first plan fetches nothing, and only looks for problems.
func fromDockerfile(spec api.TemplateSpec, resolver Resolver) (Recipe, error) {
	var planned Recipe
	for _, pass := range []Resolver{emptyResolver{}, resolver} {
		d, err := parse(spec.Dockerfile)
		if err != nil {
			return Recipe{}, err
		}
		d.resolver, d.spec, d.unused = pass, spec, maps.Clone(spec.BuildArgs)
		err = d.plan()
		if err = cmp.Or(d.problemsError(), err); err != nil {
			return Recipe{}, err
		}
		planned = d.Recipe
	}
	return planned, nil
}

// isDryRun reports whether this is the plan that only looks for problems.
func (d *dockerfile) isDryRun() bool { return d.resolver == emptyResolver{} }

func (d *dockerfile) stepAt(location []parser.Range) *Step { return d.nodes[location[0].Start.Line] }

func (d *dockerfile) plan() error {
	d.checkFrontend()
	target := len(d.stages) - 1
	if d.spec.Target != "" {
		var found bool
		if target, found = instructions.HasStage(d.stages, d.spec.Target); !found {
			return invalidDockerfile(0, fmt.Sprintf("it has no stage %.80q", d.spec.Target), "Give the name that follows AS.")
		}
	}
	if err := d.declareGlobals(d.stages[target].Name); err != nil {
		return err
	}
	if err := d.readBuiltinArgs(); err != nil {
		return err
	}
	if _, err := d.stage(target); err != nil {
		return err
	}
	if len(d.unused) > 0 {
		d.Notes = append(d.Notes, "No ARG of these stages takes "+strings.Join(slices.Sorted(maps.Keys(d.unused)), ", "))
	}
	return nil
}

// earlier plans and returns the stage that a name or number refers to, among the stages before an index. It returns nil if there is none.
func (d *dockerfile) earlier(name string, before int) (*Stage, error) {
	if number, err := strconv.Atoi(name); err == nil && number >= 0 && number < before {
		return d.stage(number)
	}
	for index, stage := range slices.Backward(d.stages[:before]) {
		if strings.EqualFold(stage.Name, name) {
			return d.stage(index)
		}
	}
	return nil, nil
}

func (d *dockerfile) stage(index int) (*Stage, error) {
	if d.planned[index] != nil {
		return d.planned[index], nil
	}
	given := d.stages[index]
	// A named context replaces the stage of the same name, with all of its instructions.
	if digest, image := d.namedContext(given.Name); digest != "" || image != "" {
		given.BaseName, given.Platform, given.Commands = given.Name, "", nil
	}
	scope, err := d.beginStage(index, given)
	if err != nil {
		return nil, err
	}
	for position, command := range given.Commands {
		if err := scope.plan(d.stepAt(command.Location()), command); err != nil {
			return nil, err
		}
		scope.checkInstruction(command, given.Commands[:position])
	}
	d.planned[index], d.argsOf[scope.Stage], d.Stages = scope.Stage, scope.args, append(d.Stages, scope.Stage)
	return scope.Stage, nil
}

// beginStage plans a stage's FROM instruction, with the ONBUILD triggers of its base.
func (d *dockerfile) beginStage(index int, given instructions.Stage) (*stageScope, error) {
	from, expand := d.stepAt(given.Location), d.expander(d.globals, false)
	name, badName := expand(given.BaseName)
	platform, badPlatform := expand(given.Platform)
	if err := errors.Join(badName, badPlatform); err != nil {
		return nil, from.invalid(err.Error(), "Fix the line.")
	} else if name == "" {
		return nil, from.invalid("FROM has no image", "If FROM uses an ARG, declare that ARG with a value before the first FROM.")
	}
	if platform != "" && !IsGuestPlatform(platform) {
		d.refuse(from, fmt.Sprintf("the platform %.40q", platform), "Guests are linux/amd64.")
	}
	base, err := d.earlier(name, index)
	isExternal := err == nil && base == nil
	if isExternal {
		base, err = d.external(from, name)
	}
	if err != nil {
		return nil, err
	}
	scope := &stageScope{dockerfile: d, Stage: base.clone(), index: index, args: d.argsOf[base]}
	scope.begin(from)
	return scope, scope.planTriggers(from, isExternal)
}

// external returns a stage for a named context, an image, a pack or a template. user is the step that names it.
func (d *dockerfile) external(user *Step, name string) (*Stage, error) {
	digest, image := d.namedContext(name)
	if digest != "" {
		return d.stageOfContext(user, name, digest)
	}
	return d.stageOfImage(user, cmp.Or(image, name))
}

// stageOfImage returns a stage without steps for an image, a pack or a template.
func (d *dockerfile) stageOfImage(user *Step, name string) (*Stage, error) {
	if strings.HasPrefix(name, "/") || strings.HasPrefix(name, ".") {
		d.refuse(user, "an image that is a file", "Give the file as a spec's image, or build a template from it and name that template here.")
		name = Scratch
	}
	base, err := d.resolver.Base(name)
	if err != nil {
		failure := *api.AsError(err)
		failure.Message, failure.Context = user.Name()+": "+failure.Message, map[string]any{"line": user.Line}
		failure.Cause += oddityNote(user.Text)
		return nil, &failure
	}
	return newStage(base), nil
}
