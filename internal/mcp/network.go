package mcp

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// denialSlack is how long before a call a denial still counts as recent. The server's clock may differ from this one.
const denialSlack = 30 * time.Second

// describeReach tells a model what its sandboxes can reach.
func (s *server) describeReach() string {
	if len(s.Allow) == 0 {
		return "The sandbox has no network, unless its template allows some hosts. Only the user can allow more."
	}
	return "The sandbox can reach only the hosts that its template allows, and these: " + strings.Join(s.Allow, ", ") +
		". To reach an allowed port of 127.0.0.1, use the name host.mitos.internal. Only the user can allow more."
}

// networkNote lists the allowlist's latest denials, which may be why a call failed. The guest's own error seldom says so.
func networkNote(ctx context.Context, sandbox *client.Sandbox, started time.Time) string {
	network, err := sandbox.Network(ctx)
	if err != nil {
		return "" // the call's result is still useful without the note
	}
	if network.Unavailable != "" && len(network.Allow) > 0 {
		return section("network", fmt.Sprintf("This sandbox has no network: %.300s", network.Unavailable))
	}
	recent := slices.DeleteFunc(network.Denials, func(denial api.Denial) bool { return started.Sub(denial.LastAt) > denialSlack })
	if len(recent) == 0 {
		return ""
	}
	var denied []string
	for _, denial := range recent[max(0, len(recent)-maxDenials):] {
		detail := denial.Reason
		if denial.Rule != "" {
			detail = "needs --allow " + denial.Rule
		}
		denied = append(denied, fmt.Sprintf("%.100s (%.120s)", denial.Target, detail))
	}
	return section("network", "Recently denied: "+strings.Join(denied, ", ")+". Only the user can allow more, in the flags of mitos-mcp.")
}
