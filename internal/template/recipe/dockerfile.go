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
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

const (
	maxDockerfile = 1 << 20
	platform      = "linux/amd64"
	defaultPath   = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
)

// dockerfile plans the stages that the target needs, and no others.
type dockerfile struct {
	Recipe
	spec     api.TemplateSpec
	resolver Resolver
	escape   rune
	// nodes holds each instruction, by the number of its first line.
	nodes   map[int]*Step
	stages  []instructions.Stage
	planned map[int]*Stage

	// unused holds the request's build arguments that no ARG has declared yet.
	unused map[string]string
	// expanded counts the bytes that expanding variables has produced.
	expanded int
	// globals are the arguments before the first FROM.
	globals []string
	// argsOf holds the arguments that each stage passes on to the stages that are built FROM it.
	argsOf map[*Stage][]string
}

func parse(text string) (*dockerfile, []instructions.ArgCommand, error) {
	clean, err := textfile.Decode([]byte(text))
	if err != nil || len(clean) > maxDockerfile || strings.ContainsRune(string(clean), 0) {
		return nil, nil, invalidDockerfile(0, "it is not text, or is over 1 MiB", "Save it as UTF-8.")
	}
	if syntax, _, at, found := parser.DetectSyntax(clean); found && !strings.Contains(syntax, "docker/dockerfile") {
		return nil, nil, invalidDockerfile(at[0].Start.Line, "only the docker/dockerfile syntax is supported", "Remove the line.")
	}
	parsed, err := parser.Parse(strings.NewReader(string(clean)))
	if err != nil {
		return nil, nil, syntaxError(err)
	} else if len(parsed.AST.Children) > MaxSteps {
		return nil, nil, invalidDockerfile(0, fmt.Sprintf("it has over %d instructions", MaxSteps), "Combine some of the instructions.")
	}
	d := &dockerfile{escape: parsed.EscapeToken, nodes: map[int]*Step{}, planned: map[int]*Stage{}, argsOf: map[*Stage][]string{}}
	for index, node := range parsed.AST.Children {
		d.nodes[node.StartLine] = &Step{Index: index, Line: node.StartLine, Kind: strings.ToLower(node.Value), Text: node.Original}
	}
	var globals []instructions.ArgCommand
	if d.stages, globals, err = instructions.Parse(parsed.AST, nil); err != nil {
		return nil, nil, syntaxError(err)
	} else if len(d.stages) == 0 {
		return nil, nil, invalidDockerfile(0, "it has no FROM", "Begin it with a line such as FROM python.")
	}
	return d, globals, nil
}

func invalidDockerfile(line int, cause, remedy string) error {
	if line == 0 {
		return api.Invalid("Dockerfile", cause, remedy)
	}
	return api.Invalid("Dockerfile", fmt.Sprintf("line %d: %s", line, cause), remedy).With("line", line)
}

func syntaxError(err error) error {
	line := 0
	if located, ok := errors.AsType[*parser.LocationError](err); ok && len(located.Locations) > 0 && len(located.Locations[0]) > 0 {
		line, err = located.Locations[0][0].Start.Line, located
	}
	return invalidDockerfile(line, fmt.Sprintf("%.300s", password.ReplaceAllString(err.Error(), "://…@")), "Fix the line. docs/templates.md lists the instructions.")
}

// unsupported returns the error for a feature of this step that a build cannot honour.
func (s *Step) unsupported(what, remedy string) error {
	return invalidDockerfile(s.Line, what+" is not supported", remedy)
}

// IsGuestPlatform reports whether guests can run programs of a platform, such as linux/amd64.
func IsGuestPlatform(name string) bool {
	name = strings.ToLower(strings.TrimSpace(name))
	architecture, _, _ := strings.Cut(strings.TrimPrefix(name, "linux/"), "/")
	return !strings.Contains(name, ",") && slices.Contains([]string{"linux", "amd64", "x86_64", "x86-64"}, architecture)
}

func fromDockerfile(spec api.TemplateSpec, resolver Resolver) (Recipe, error) {
	d, globals, err := parse(spec.Dockerfile)
	if err != nil {
		return Recipe{}, err
	}
	d.resolver, d.spec, d.unused = resolver, spec, maps.Clone(spec.BuildArgs)
	for _, role := range []string{"BUILD", "TARGET"} {
		d.globals = append(d.globals, role+"PLATFORM="+platform, role+"OS=linux", role+"ARCH=amd64", role+"VARIANT=")
	}
	for _, command := range globals {
		if d.globals, err = d.declare(command.Args, d.globals, nil); err != nil {
			return Recipe{}, invalidDockerfile(command.Location()[0].Start.Line, err.Error(), "Fix the line.")
		}
	}
	target := len(d.stages) - 1
	if spec.Target != "" {
		var found bool
		if target, found = instructions.HasStage(d.stages, spec.Target); !found {
			return Recipe{}, invalidDockerfile(0, fmt.Sprintf("it has no stage %.80q", spec.Target), "Give the name that follows AS.")
		}
	}
	if _, err := d.stage(target); err != nil {
		return Recipe{}, err
	}
	if len(d.unused) > 0 {
		d.Notes = append(d.Notes, "No ARG of these stages takes "+strings.Join(slices.Sorted(maps.Keys(d.unused)), ", "))
	}
	return d.Recipe, nil
}

// declare adds an ARG instruction's arguments to args.
// Each takes its value from the request if it is given there, else from its default, else from the global argument of that name.
func (d *dockerfile) declare(declared []instructions.KeyValuePairOptional, args, env []string) (_ []string, err error) {
	for _, arg := range declared {
		delete(d.unused, arg.Key)
		value, set := d.spec.BuildArgs[arg.Key]
		switch {
		case set:
		case arg.Value != nil:
			if value, err = d.expander(merge(env, args), false)(*arg.Value); err != nil {
				return nil, err
			}
			set = true
		default:
			value, set = shell.EnvsFromSlice(d.globals).Get(arg.Key)
		}
		if set {
			if args, err = withVariable(args, arg.Key, value); err != nil {
				return nil, err
			}
		}
	}
	return args, nil
}

// earlier plans and returns the stage that a name or number refers to, among the stages before an index. It returns nil if there is none.
func (d *dockerfile) earlier(name string, before int) (*Stage, error) {
	index, found := instructions.HasStage(d.stages[:before], name)
	if number, err := strconv.Atoi(name); err == nil && number >= 0 && number < before {
		index, found = number, true
	}
	if !found {
		return nil, nil
	}
	return d.stage(index)
}

func (d *dockerfile) stage(index int) (*Stage, error) {
	if d.planned[index] != nil {
		return d.planned[index], nil
	}
	given := d.stages[index]
	from := d.nodes[given.Location[0].Start.Line]
	// A named context replaces the stage of the same name, with all of its instructions.
	if digest, image := d.namedContext(given.Name); digest != "" || image != "" {
		given.BaseName, given.Platform, given.Commands = given.Name, "", nil
	}
	expand := d.expander(d.globals, false)
	name, badName := expand(given.BaseName)
	wanted, badPlatform := expand(given.Platform)
	if err := errors.Join(badName, badPlatform); err != nil || name == "" {
		return nil, invalidDockerfile(from.Line, "FROM has no image", "If FROM uses an ARG, declare that ARG with a value before the first FROM.")
	} else if wanted != "" && !IsGuestPlatform(wanted) {
		return nil, from.unsupported(fmt.Sprintf("the platform %.40q", wanted), "Guests are "+platform+".")
	}
	stage, err := d.earlier(name, index)
	if err == nil && stage == nil {
		stage, err = d.external(from, name)
	}
	if err != nil {
		return nil, err
	} else if len(stage.OnBuild) > 0 {
		return nil, from.unsupported("ONBUILD, which this image has,", "Use an image without ONBUILD, and put those instructions in the Dockerfile.")
	}
	scope := stageScope{dockerfile: d, Stage: stage.clone(), index: index, args: d.argsOf[stage]}
	scope.begin(from)
	for _, command := range given.Commands {
		step := d.nodes[command.Location()[0].Start.Line]
		if step.Action, err = scope.apply(step, command); err != nil {
			return nil, step.planError(err)
		}
		scope.Steps = append(scope.Steps, step)
	}
	d.planned[index], d.argsOf[scope.Stage], d.Stages = scope.Stage, scope.args, append(d.Stages, scope.Stage)
	return scope.Stage, nil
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
		return nil, user.unsupported("an image that is a file", "Give the file as a spec's image, or build a template from it and name that template here.")
	}
	base, err := d.resolver.Base(name)
	if err != nil {
		failure := *api.AsError(err)
		failure.Message, failure.Context = user.Name()+": "+failure.Message, map[string]any{"line": user.Line}
		return nil, &failure
	}
	return newStage(base), nil
}
