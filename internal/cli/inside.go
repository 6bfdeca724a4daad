package cli

import (
	"context"

	"mitos.run/mitos/client"
)

// Inside builds the commands that work inside a sandbox: exec, cp and port-forward. mitos and the kubectl plugin share them.
type Inside struct {
	// Parent is what a user types before the command, such as "mitos sandbox". Noun is the help's placeholder for the sandbox,
	// such as "ID".
	Parent, Noun string
	// Find returns the sandbox that an argument stands for.
	Find func(ctx context.Context, arg string) (*client.Sandbox, error)
}
