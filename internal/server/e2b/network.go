package e2b

// This file translates between E2B's network rules and mitos's allowlists.

import (
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/server"
)

const allTraffic = "0.0.0.0/0"

// egressRules are E2B's rules for outgoing traffic. Everything is allowed unless DenyOut has it, and AllowOut overrides DenyOut.
type egressRules struct {
	AllowOut []string `json:"allowOut,omitempty"`
	DenyOut  []string `json:"denyOut,omitempty"`
}

type network struct {
	egressRules
	AllowPublicTraffic   *bool `json:"allowPublicTraffic,omitempty"`
	ExposeLocalhostPorts *bool `json:"exposeLocalhostPorts,omitempty"`
}

func (n network) check() error {
	if isOff(n.ExposeLocalhostPorts) {
		return unsupported("hiding the ports that listen on a sandbox's loopback", "Turn off allowPublicTraffic instead.")
	}
	return nil
}

// allowlist translates the rules to mitos's form. internetAccess set to false denies everything that AllowOut does not have.
func (r egressRules) allowlist(internetAccess *bool) api.Network {
	allow := append([]string{}, r.AllowOut...)
	// In an allowlist, 0.0.0.0/0 would allow every address but no DNS lookup.
	if i := slices.Index(allow, allTraffic); i >= 0 {
		allow[i] = egress.Anything
	} else if !isOff(internetAccess) && !slices.Contains(r.DenyOut, allTraffic) {
		allow = append(allow, egress.Anything)
		for _, denied := range r.DenyOut {
			allow = append(allow, egress.Except+denied)
		}
	}
	return api.Network{Allow: allow}
}

// rulesOf translates an allowlist to E2B's rules.
func rulesOf(allowlist []string) (rules egressRules) {
	for _, rule := range allowlist {
		if denied, excepted := strings.CutPrefix(rule, egress.Except); excepted {
			rules.DenyOut = append(rules.DenyOut, denied)
		} else if rule != egress.Anything {
			rules.AllowOut = append(rules.AllowOut, rule)
		}
	}
	if !slices.Contains(allowlist, egress.Anything) {
		rules.DenyOut = []string{allTraffic}
	}
	return rules
}

func (a *API) setNetwork(c server.Call, s api.Sandbox) error {
	var request struct {
		egressRules
		AllowInternetAccess *bool `json:"allow_internet_access"`
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	_, err := a.sandboxes.SetNetwork(c.Context(), s.ID, request.allowlist(request.AllowInternetAccess))
	return c.Done(err)
}
