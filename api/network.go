package api

import "time"

// Network says what a sandbox may reach. Everything else is denied.
type Network struct {
	// Allow holds names, wildcards, addresses and CIDRs, each with an optional port, and presets.
	// A rule allows TCP, or UDP if it ends with /udp, as in time.example.com:123/udp.
	Allow []string `json:"allow"`
}

// TemplateNetwork holds the allowlists of a template's sandboxes and of its build steps.
type TemplateNetwork struct {
	Allow []string `json:"allow,omitempty"`
	// BuildAllow applies to build steps.
	// If it is nil they may reach every public address, and if it is empty they may reach nothing.
	BuildAllow []string `json:"build_allow,omitzero" yaml:"build_allow"`
}

// NetworkStatus is a sandbox's allowlist, and the connections that were denied.
type NetworkStatus struct {
	Network
	Denials []Denial `json:"denials"`
	// Unavailable says why this node gives its sandboxes no network at all.
	Unavailable string `json:"unavailable,omitempty"`
}

// Denial describes a destination that a guest tried to reach and was denied.
type Denial struct {
	Target string `json:"target"`
	Reason string `json:"reason"`
	// Rule is the allowlist rule that would allow the target. It is empty if no rule can.
	Rule   string    `json:"rule,omitempty"`
	Count  int       `json:"count"`
	LastAt time.Time `json:"last_at"`
}
