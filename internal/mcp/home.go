package mcp

import (
	"context"
	"fmt"
	"path"
	"regexp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// homePrefix matches the ways to begin a path at a home folder. Each is safe to put in a shell command.
var homePrefix = regexp.MustCompile(`^(~|~[a-z_][a-z0-9_-]*|\$HOME|\$\{HOME\})(/|$)`)

// expandHome expands a leading ~, ~user or $HOME, as the shell of the exec tool would.
func expandHome(ctx context.Context, sandbox *client.Sandbox, name string) (string, error) {
	match := homePrefix.FindStringSubmatch(name)
	if match == nil {
		return name, nil
	}
	// In an assignment, the shell does not split the folder's name at spaces. It leaves ~name alone if there is no such user.
	result, err := sandbox.Exec(ctx, api.ExecRequest{Command: "folder=" + match[1] + `; printf %s "$folder"`})
	if err != nil {
		return "", err
	}
	if result.ExitCode != 0 || result.Stdout == "" {
		return "", api.Invalid("path", fmt.Sprintf("the sandbox's shell could not expand %s", match[1]), "Give an absolute path.")
	}
	if result.Stdout == match[1] {
		return name, nil
	}
	return path.Clean(result.Stdout) + name[len(match[1]):], nil
}

// locate returns one of the session's sandboxes, and a path in it with any home folder expanded.
func (c *call) locate(ctx context.Context, id, name string) (*client.Sandbox, string, error) {
	sandbox, err := c.sandbox(ctx, id)
	if err != nil {
		return nil, "", err
	}
	name, err = expandHome(ctx, sandbox, name)
	return sandbox, name, err
}
