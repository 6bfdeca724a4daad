package recipe

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"mitos.run/mitos/api"
)

// This file handles build arguments: those that ARG declares, and those that BuildKit predefines.

var validHostname = regexp.MustCompile(`^[A-Za-z0-9_.-]{0,64}$`)

// IsGuestPlatform reports whether guests can run programs of a platform, such as linux/amd64.
func IsGuestPlatform(name string) bool {
	name = strings.ToLower(strings.TrimSpace(name))
	architecture, _, _ := strings.Cut(strings.TrimPrefix(name, "linux/"), "/")
	return !strings.Contains(name, ",") && slices.Contains([]string{"linux", "amd64", "x86_64", "x86-64"}, architecture)
}

// declareGlobals sets the arguments that FROM lines see: the predefined ones, and then the ARGs before the first FROM.
func (d *dockerfile) declareGlobals(targetStage string) (err error) {
	predefine := func(name, value string) {
		if given, set := d.takeArg(name); set {
			value = given
		}
		d.globals = append(d.globals, name+"="+value)
	}
	for _, role := range []string{"BUILD", "TARGET"} {
		for _, pair := range [][2]string{{"PLATFORM", "linux/amd64"}, {"OS", "linux"}, {"OSVERSION", ""}, {"ARCH", "amd64"}, {"VARIANT", ""}} {
			predefine(role+pair[0], pair[1])
		}
	}
	predefine("TARGETSTAGE", cmp.Or(targetStage, "default"))
	for _, command := range d.globalArgs {
		if d.globals, err = d.declare(command.Args, d.globals, nil); err != nil {
			return d.stepAt(command.Location()).invalid(err.Error(), "Fix the line.")
		}
	}
	return nil
}

// takeArg returns an argument of the request, and records that it has been used.
func (d *dockerfile) takeArg(name string) (value string, set bool) {
	delete(d.unused, name)
	value, set = d.spec.BuildArgs[name]
	return value, set
}

// declare adds an ARG instruction's arguments to args.
// Each takes its value from the request if it is given there, else from its default, else from the global argument of that name.
func (d *dockerfile) declare(declared []instructions.KeyValuePairOptional, args, env []string) (_ []string, err error) {
	for _, arg := range declared {
		value, set := d.takeArg(arg.Key)
		switch {
		case set:
		case arg.Value != nil:
			if value, err = d.expander(MergeVariables(env, args), false)(*arg.Value); err != nil {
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

// readBuiltinArgs applies the arguments that take effect without an ARG instruction.
func (d *dockerfile) readBuiltinArgs() (err error) {
	for _, upper := range []string{"HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY"} {
		lower := strings.ToLower(upper)
		upperValue, _ := d.takeArg(upper)
		lowerValue, _ := d.takeArg(lower)
		// Programs disagree on which spelling they read, so either one sets both.
		if upperValue != "" || lowerValue != "" {
			d.proxyEnv = append(d.proxyEnv, upper+"="+cmp.Or(upperValue, lowerValue), lower+"="+cmp.Or(lowerValue, upperValue))
		}
	}
	d.cacheNamespace, _ = d.takeArg("BUILDKIT_CACHE_MOUNT_NS")
	d.Hostname, _ = d.takeArg("BUILDKIT_SANDBOX_HOSTNAME")
	if !validHostname.MatchString(d.Hostname) {
		return api.Invalid("BUILDKIT_SANDBOX_HOSTNAME", fmt.Sprintf("%.80q is not a host name", d.Hostname), "Give up to 64 letters, digits, dots and hyphens.")
	}
	const disableTriggers = "BUILDKIT_DISABLE_ONBUILD"
	disabled, given := d.takeArg(disableTriggers)
	if !given {
		disabled, _ = shell.EnvsFromSlice(d.globals).Get(disableTriggers)
	}
	if d.skipTriggers, err = strconv.ParseBool(cmp.Or(disabled, "false")); err != nil {
		return api.Invalid(disableTriggers, fmt.Sprintf("it is %.40q", disabled), "Give true or false.")
	}
	return nil
}

// checkFrontend refuses a Dockerfile that asks for a frontend other than Docker's, since that frontend may read the file differently.
func (d *dockerfile) checkFrontend() {
	frontend, _, at, _ := parser.DetectSyntax(d.text)
	step := &Step{Line: 1}
	if given, _ := d.takeArg("BUILDKIT_SYNTAX"); given != "" {
		frontend = given
	} else if len(at) > 0 {
		step.Line = at[0].Start.Line
	}
	if frontend != "" && frontend != "dockerfile.v0" && !strings.Contains(frontend, "docker/dockerfile") {
		d.refuse(step, fmt.Sprintf("the syntax %.80q", frontend), "Use the syntax docker/dockerfile:1.")
	}
}
