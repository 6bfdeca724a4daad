package engine

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/service"
)

// checkAllow refuses an allowlist that does not parse, or that is not this caller's to give.
func (e *Engine) checkAllow(ctx context.Context, allow []string) error {
	rules, err := e.Host.Presets.Parse(allow)
	if err == nil && service.CallerOf(ctx).PublicOnly && e.upstream().NamesPrivate(rules) {
		return api.NewError(api.CodeForbidden, "the allowlist was refused", "it names the host or a private range, and this key may not",
			fmt.Sprintf("Use a key with the scope %s.", api.ScopePrivateNetwork))
	}
	return err
}

func (e *Engine) upstream() *egress.Upstream {
	if e.Host.Upstream == nil {
		return egress.NewUpstream() // the rules are kept, and the next daemon may have a network
	}
	return e.Host.Upstream
}

// union keeps the order, and drops what is there twice.
func union(lists ...[]string) []string {
	all, seen := []string{}, map[string]bool{}
	for _, rule := range slices.Concat(lists...) {
		if rule = strings.ToLower(strings.TrimSpace(rule)); !seen[rule] {
			all, seen[rule] = append(all, rule), true
		}
	}
	return all
}

// askedFor returns what a create allows. A secret's hosts are of no use unless they can be reached.
func askedFor(request api.CreateRequest) []string {
	var hosts []string
	for _, secret := range request.Secrets {
		hosts = append(hosts, secret.Hosts...)
	}
	slices.Sort(hosts)
	return union(request.Network.Allow, hosts)
}

// connect makes a sandbox's VM follow its record.
func (e *Engine) connect(s *sandbox) {
	// Every list was checked when it was given. One whose preset this daemon lacks allows nothing.
	rules, _ := e.Host.Presets.Parse(s.Allow)
	s.vm.Allow(egress.Policy{rules}, s.Secrets.Broker())
	if s.vm.RedactWith(s.Secrets.Redact); s.Secrets.InGuest() {
		s.vm.Machine.HoldsSecrets()
	}
}

// GetNetwork implements service.Service.
func (e *Engine) GetNetwork(_ context.Context, id string) (api.NetworkStatus, error) {
	s, err := e.find(id)
	if err != nil {
		return api.NetworkStatus{}, err
	}
	return s.network(), nil
}

func (s *sandbox) network() api.NetworkStatus {
	status := api.NetworkStatus{Network: api.Network{Allow: union(s.Allow)}, Denials: []api.Denial{}}
	if s.paused() {
		return status
	}
	if s.vm.NoNetwork != nil {
		failure := api.AsError(s.vm.NoNetwork)
		status.Unavailable = failure.Cause + ". " + failure.Remediation
	}
	for _, denial := range s.vm.Denials() {
		denial.Target, denial.Rule = s.Secrets.Redact(denial.Target), s.Secrets.Redact(denial.Rule)
		status.Denials = append(status.Denials, denial)
	}
	return status
}

// SetNetwork implements service.Service.
func (e *Engine) SetNetwork(ctx context.Context, id string, network api.Network) (api.NetworkStatus, error) {
	err := e.change(ctx, id, func(s *sandbox) error {
		allow := union(network.Allow)
		if _, err := e.Host.Presets.Parse(allow); err != nil {
			return err
		}
		// What its template gave it may stay, whoever asks.
		added := slices.DeleteFunc(slices.Clone(allow), func(rule string) bool { return slices.Contains(s.Allow, rule) })
		if err := e.checkAllow(ctx, added); err != nil {
			return err
		}
		return e.amend(s, func(r *record) { r.Allow = allow })
	})
	if err != nil {
		return api.NetworkStatus{}, err
	}
	return e.GetNetwork(ctx, id)
}
