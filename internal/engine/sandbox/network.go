package sandbox

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/service"
)

// Allowlists checks the network allowlists that callers give.
type Allowlists struct {
	Presets  egress.Presets
	Upstream *egress.Upstream
}

// Check refuses an allowlist that does not parse, or that opens more than the caller may open.
func (a Allowlists) Check(ctx context.Context, allow []string) error {
	rules, err := a.Presets.Parse(allow)
	if err == nil && service.CallerOf(ctx).PublicOnly && a.Upstream.AllowsPrivate(rules) {
		return api.NewError(api.CodeForbidden, "the allowlist was refused", "it names the host or a private range, and this key may not",
			fmt.Sprintf("Use a key with the scope %s.", api.ScopePrivateNetwork))
	}
	return err
}

// policy returns the rules of a stored allowlist, which was checked when it was given. If this daemon lacks one of its presets, it allows nothing.
func (a Allowlists) policy(allow []string) egress.Policy {
	rules, _ := a.Presets.Parse(allow)
	return egress.Policy{rules}
}

// GetNetwork implements service.Sandboxes.
func (s *Service) GetNetwork(_ context.Context, id string) (api.NetworkStatus, error) {
	sb, err := s.registry.Find(id)
	if err != nil {
		return api.NetworkStatus{}, err
	}
	return networkOf(sb), nil
}

// SetNetwork implements service.Sandboxes.
func (s *Service) SetNetwork(ctx context.Context, id string, network api.Network) (status api.NetworkStatus, _ error) {
	err := s.registry.Operate(ctx, id, func(sb *registry.Sandbox) error {
		allow := union(network.Allow)
		if _, err := s.options.Allowlists.Presets.Parse(allow); err != nil {
			return err
		}
		// Any caller may keep the rules that the sandbox has, such as its template's.
		added := slices.DeleteFunc(slices.Clone(allow), func(rule string) bool { return slices.Contains(sb.Allow, rule) })
		if err := s.options.Allowlists.Check(ctx, added); err != nil {
			return err
		}
		sb, err := s.registry.Amend(sb.ID, registry.MustStore, func(r *registry.Record) { r.Allow = allow })
		if err == nil {
			status = networkOf(sb)
		}
		return err
	})
	return status, err
}

func networkOf(sb *registry.Sandbox) api.NetworkStatus {
	status := api.NetworkStatus{Network: api.Network{Allow: union(sb.Allow)}, Denials: []api.Denial{}}
	if sb.Machine == nil {
		return status
	}
	if err := sb.Machine.NetworkFailure(); err != nil {
		failure := api.AsError(err)
		status.Unavailable = failure.Cause + ". " + failure.Remediation
	}
	for _, denial := range sb.Machine.Denials() {
		denial.Target, denial.Rule = sb.Secrets.Redact(denial.Target), sb.Secrets.Redact(denial.Rule)
		status.Denials = append(status.Denials, denial)
	}
	return status
}

// requestedHosts returns the allowlist that a create asks for. It includes the secrets' hosts, which are of no use unless they can be reached.
func requestedHosts(request api.CreateRequest) []string {
	var hosts []string
	for _, secret := range request.Secrets {
		hosts = append(hosts, secret.Hosts...)
	}
	slices.Sort(hosts)
	return union(request.Network.Allow, hosts)
}

// union joins allowlists in order, and drops repeated rules.
func union(lists ...[]string) []string {
	all, seen := []string{}, map[string]bool{}
	for _, rule := range slices.Concat(lists...) {
		rule = strings.ToLower(strings.TrimSpace(rule))
		if !seen[rule] {
			all, seen[rule] = append(all, rule), true
		}
	}
	return all
}
