package egress

import (
	"fmt"
	"maps"
	"strings"

	"mitos.run/mitos/api"
)

// Presets maps a word, such as github, to the rules that it stands for. A nil Presets is empty.
type Presets map[string]func() ([]string, error)

// NewPresets returns the preset for GitHub, the presets for package registries, and the operator's definitions.
// A definition is NAME=RULE, and replaces a built-in preset of the same name.
func NewPresets(packageRegistries Presets, definitions []string) (Presets, error) {
	presets := Presets{
		"github": func() ([]string, error) {
			return []string{"github.com", "*.github.com", "*.githubusercontent.com"}, nil
		},
	}
	maps.Copy(presets, packageRegistries)
	defined := map[string][]string{}
	for _, definition := range definitions {
		name, rule, _ := strings.Cut(definition, "=")
		if _, err := Presets(nil).Parse([]string{rule}); err != nil || api.CheckName(name) != nil {
			return nil, api.Invalid("--preset", "an argument is not NAME=RULE", "Give one --preset for each rule, as in mirror=packages.example.com.")
		}
		defined[name] = append(defined[name], rule)
		presets[name] = func() ([]string, error) { return defined[name], nil }
	}
	return presets, nil
}

func (presets Presets) expand(text string) ([]string, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	if presets[name] == nil {
		return []string{text}, nil
	}
	rules, err := presets[name]()
	if err != nil {
		return nil, api.NewError(api.CodeSetupFailed, fmt.Sprintf("the preset %s has no hosts here", name), err.Error(),
			fmt.Sprintf("Allow the hosts by name. Or on the server, install that client or a package from `make dist`, or give forkd --preset %s=HOST; then restart forkd.", name))
	}
	return rules, nil
}
