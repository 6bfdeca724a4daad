// Package registries finds the hosts of package registries, for the allowlist presets such as pypi and npm.
// It is under template because the apt preset needs the mirror that packs are built from.
//
// The source code names none of those hosts. Instead it asks each registry's own client, if that is installed on the server.
// Otherwise it uses the answers that were recorded when the mitos packages were built.
package registries

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/internal/network/egress"
)

// PackagedFile holds the answers that were recorded when the mitos packages were built, as lines of NAME=RULE.
// Its path is relative to the prefix that the programs are installed in.
const PackagedFile = "share/mitos/presets"

// Registry is a package registry that has a preset.
type Registry struct {
	// Name is the name of the registry's preset.
	Name string
	// Client says what must be installed for Ask to work.
	Client string
	// Ask returns allowlist rules for the hosts that this machine's client uses. It does not use the network.
	Ask func(context.Context) ([]string, error)
}

const aptName = "apt"

// All lists the registries.
func All() []Registry {
	return []Registry{
		{aptName, "apt", askApt},
		{"cargo", "cargo 1.68 or later", askCargo},
		{"go", "Go", askGo},
		{"huggingface", "a current huggingface_hub for python3", askHuggingFace},
		{"npm", "npm", askNpm},
		{"pypi", "pip", askPip},
	}
}

// Presets returns an allowlist preset for each registry. A registry's hosts are found when its preset is first used.
func Presets() egress.Presets {
	presets := egress.Presets{}
	for _, registry := range All() {
		presets[registry.Name] = sync.OnceValues(registry.Rules)
	}
	return presets
}

// Rules returns the registry's allowlist rules on this server.
func (r Registry) Rules() ([]string, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return r.rulesUnder(filepath.Dir(filepath.Dir(program)))
}

func (r Registry) rulesUnder(prefix string) ([]string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	rules, askErr := r.Ask(ctx)
	// For apt, both sources count: the server's apt knows the mirror that packs use, and the file knows the mirrors of other images.
	if askErr == nil && r.Name != aptName {
		return rules, nil
	}
	file := filepath.Join(prefix, PackagedFile)
	packaged, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for line := range strings.Lines(string(packaged)) {
		if rule, found := strings.CutPrefix(strings.TrimSpace(line), r.Name+"="); found && !slices.Contains(rules, rule) {
			rules = append(rules, rule)
		}
	}
	if len(rules) == 0 {
		return nil, fmt.Errorf("%s does not list its hosts, and the server cannot ask %s: %w", file, r.Client, askErr)
	}
	return rules, nil
}
