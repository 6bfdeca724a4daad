package devcontainer

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

// commands is a lifecycle command, as shell lines. The file gives a shell line, an array of arguments, or an object of several of those.
type commands []string

func (c *commands) UnmarshalJSON(text []byte) error {
	var line string
	var argv []string
	var named map[string]commands
	switch {
	case json.Unmarshal(text, &line) == nil:
	case json.Unmarshal(text, &argv) == nil:
		line = quoteAll(argv...)
	default:
		if err := json.Unmarshal(text, &named); err != nil {
			return err
		}
	}
	if strings.TrimSpace(line) != "" {
		*c = append(*c, line)
	}
	for _, name := range slices.Sorted(maps.Keys(named)) {
		*c = append(*c, named[name]...)
	}
	return nil
}

// lifecycle returns the shell lines that set up a new dev container, in order.
func (c *Config) lifecycle() []string {
	return slices.Concat(c.OnCreateCommand, c.UpdateContentCommand, c.PostCreateCommand, c.PostStartCommand)
}
