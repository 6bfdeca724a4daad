// Package service defines the interfaces between the APIs that users call and the code that runs sandboxes.
// The engine implements them for one node, and the gateway implements them for a cluster.
// The package also has what both implementations share: the caller's identity, tenancy and common errors.
package service

// Service is everything that a server can do. Code that needs only some of it should take the smaller interface.
//
// These rules hold for every part:
//   - A method that takes a sandbox's id also accepts the sandbox's name.
//   - Whatever a method creates belongs to the context's Caller. Tenancy keeps orgs apart.
//   - An error that a user can act on is, or wraps, an *api.Error.
type Service interface {
	Sandboxes
	Guests
	Checkpoints
	Templates
	Pools
	Workspaces
	Maintenance
}
