package machine

import (
	"context"
	"maps"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vmm"
)

// Settings are what a sandbox needs besides its snapshot. Its forks and checkpoints inherit them.
// They are stored in the records of sandboxes and checkpoints, so the JSON names must not change.
type Settings struct {
	Image    string            `json:"image"`
	Template string            `json:"template"`
	Defaults template.Defaults `json:"defaults"`
	Env      map[string]string `json:"env,omitempty"`
	Secrets  secret.Set        `json:"secrets,omitzero"`
	// Allow is the network allowlist.
	Allow []string  `json:"allow,omitempty"`
	Org   string    `json:"org,omitempty"`
	Shape vmm.Shape `json:"shape"`
	// HuskNamespace is the namespace of the pod that the VM runs in. It is empty for a VM that runs under the daemon.
	HuskNamespace string `json:"berth,omitempty"`
	// Isolation is the least isolation that was demanded.
	Isolation api.Isolation `json:"least_isolation,omitempty"`
}

// Variables returns everything that the sandbox adds to its image's environment.
func (s Settings) Variables() map[string]string {
	variables := s.Secrets.Trust()
	maps.Copy(variables, s.Env)
	maps.Copy(variables, s.Secrets.Variables())
	return variables
}

// HuskNamespaceOf returns the namespace of the pods in which a caller's VMs run. It is empty if they run under the daemon.
func HuskNamespaceOf(ctx context.Context) string {
	if caller := service.CallerOf(ctx); caller.InHusks {
		return caller.Org
	}
	return ""
}
