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
	defaultPath = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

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

// MergeVariables combines lists of NAME=VALUE. A value in a later list replaces the value in an earlier list.
func MergeVariables(lists ...[]string) (all []string) {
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

// meteredEnv returns empty values once the expanded word could exceed the limit.
// Without it, a few lines of a Dockerfile could fill the host's memory.
type meteredEnv struct {
	shell.EnvGetter
	// size adds up the word and the values that it has read. The expanded word is at most size times growth.
	size, growth, limit int
	// replacing counts the uses of each variable as ${NAME//a/b} that growth does not cover yet.
	replacing map[string]int
}

var replacesAll = regexp.MustCompile(`\$\{([\pL\pN_]+)//`)

func newMeteredEnv(variables shell.EnvGetter, word string, limit int) *meteredEnv {
	e := &meteredEnv{variables, len(word), 1, limit, map[string]int{}}
	for _, use := range replacesAll.FindAllStringSubmatch(word, -1) {
		e.replacing[use[1]]++
	}
	return e
}

func (e *meteredEnv) exceeded() bool { return e.size > e.limit/e.growth }

func (e *meteredEnv) Get(name string) (string, bool) {
	value, set := e.EnvGetter.Get(name)
	// Each byte of the value may become a copy of the replacement.
	if e.replacing[name] > 0 && !e.exceeded() {
		e.replacing[name]--
		e.growth *= len(value) + 1
	}
	e.size += len(value)
	if e.exceeded() {
		return "", set
	}
	return value, set
}

func (d *dockerfile) expander(env []string, raw bool) instructions.SingleWordExpander {
	lexer, variables := shell.NewLex(d.escape), shell.EnvsFromSlice(env)
	if raw {
		lexer = shell.NewLex('\\') // the escape directive does not apply inside a heredoc
		lexer.SkipProcessQuotes = true
	}
	return func(word string) (string, error) {
		metered := newMeteredEnv(variables, word, maxExpanded-d.expanded)
		expanded, _, err := lexer.ProcessWord(word, metered)
		d.expanded += len(expanded)
		if metered.exceeded() || d.expanded > maxExpanded {
			return "", fmt.Errorf("its variables expand to over %d MiB", maxExpanded>>20)
		}
		return expanded, err
	}
}
