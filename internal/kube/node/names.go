package node

// This file has the names that the controller, forkd and husk pods must agree on.

import "mitos.run/mitos/api"

// The DNS names in the cluster's TLS certificates. All nodes share ForkdName. A node accepts calls only from ControllerName.
const (
	ForkdName      = "forkd.mitos.run"
	ControllerName = "controller.mitos.run"
)

// The Kubernetes resources that forkd's device plugin can advertise. A node advertises one of the two, and each husk requests one unit.
const (
	ResourceKVM       = "mitos.run/kvm"
	ResourceEmulation = "mitos.run/emulation"
)

// A husk finds forkd's socket at HuskSocket in HuskDir. It then sends the ticket in TicketVariable, which says which VM the husk is for.
const (
	HuskDir        = "/run/mitos"
	HuskSocket     = "forkd.sock"
	TicketVariable = "MITOS_HUSK_TICKET"
)

// Resource returns the Kubernetes resource that a node with this isolation advertises.
func Resource(isolation api.Isolation) string {
	if isolation == api.IsolationHardware {
		return ResourceKVM
	}
	return ResourceEmulation
}
