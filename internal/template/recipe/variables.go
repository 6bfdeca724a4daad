package recipe

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/shell"
)

const (
	maxVariables = 1000
	maxExpanded  = 16 << 20
)

func without(env []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(env), func(old string) bool { return strings.HasPrefix(old, name+"=") })
}

func withVariable(env []string, name, value string) ([]string, error) {
	if name == "" || strings.ContainsAny(name, "=\x00") || len(env) >= maxVariables {
		return nil, fmt.Errorf("%.80q is not a valid variable name, or there are over %d variables", name, maxVariables)
	}
	return append(without(env, name), name+"="+value), nil
}

// merge combines lists of NAME=VALUE. A value in a later list replaces the value in an earlier list.
func merge(lists ...[]string) (all []string) {
	at := map[string]int{}
	for _, variable := range slices.Concat(lists...) {
		name, _, _ := strings.Cut(variable, "=")
		if i, set := at[name]; set {
			all[i] = variable
		} else {
			at[name], all = len(all), append(all, variable)
		}
	}
	return all
}

var replacesAll = regexp.MustCompile(`\$\{\w+//`)

// meteredEnv returns empty values once the expanded word could exceed the limit.
// Without it, a few lines of a Dockerfile could fill the host's memory.
type meteredEnv struct {
	shell.EnvGetter
	size, limit int
	multiplies  bool
}

func (e *meteredEnv) Get(name string) (string, bool) {
	value, set := e.EnvGetter.Get(name)
	if e.size <= e.limit && e.multiplies {
		e.size *= len(value) + 1
	}
	e.size += len(value)
	if e.size > e.limit {
		return "", set
	}
	return value, set
}

func (d *dockerfile) expander(env []string, raw bool) instructions.SingleWordExpander {
	lexer, variables := shell.NewLex(d.escape), shell.EnvsFromSlice(env)
	lexer.SkipProcessQuotes = raw
	return func(word string) (string, error) {
		metered := &meteredEnv{variables, len(word), maxExpanded - d.expanded, replacesAll.MatchString(word)}
		expanded, _, err := lexer.ProcessWord(word, metered)
		d.expanded += len(expanded)
		if metered.size > metered.limit || d.expanded > maxExpanded {
			return "", fmt.Errorf("its variables expand to over %d MiB", maxExpanded>>20)
		}
		return expanded, err
	}
}
