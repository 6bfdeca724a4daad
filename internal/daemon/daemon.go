// Package daemon wires up forkd, the server for one node. It turns forkd's flags into an engine, its storage and its listeners,
// and serves the HTTP API over them. It is the top layer of internal/, because it imports nearly every other layer.
package daemon

import (
	"context"
	"errors"
	"log/slog"

	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/nodeagent"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/server/agentsandbox"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/console"
	"mitos.run/mitos/internal/server/e2b"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm/diskstore"
)

// Run starts the node and serves until ctx ends. Sandboxes keep running after that, and the next daemon adopts them.
func Run(ctx context.Context, config Config, log *slog.Logger) error {
	state, err := home.Find()
	if err != nil {
		return err
	}
	addr, err := parseAddress(config.Addr, state)
	if err != nil {
		return err
	}
	serverOptions, err := config.serverOptions(addr, log)
	if err != nil {
		return err
	}
	tlsConfig, err := config.tls(addr, log)
	if err != nil {
		return err
	}
	instruments, err := telemetry.Open(ctx, telemetry.Options{Program: "forkd", Prefix: "mitos_", OTLPEndpoint: config.OTLPEndpoint, Log: log})
	if err != nil {
		return err
	}
	defer instruments.Close()
	if config.AuditLog != "" {
		if serverOptions.Audit, err = audit.Open(config.AuditLog); err != nil {
			return err
		}
		defer serverOptions.Audit.Close()
	}
	if err := state.Create(); err != nil {
		return err
	}
	keyService, err := config.openKMS(ctx, state)
	if err != nil {
		return err
	}
	disks := diskstore.New(state, log)
	engineOptions, err := config.engineOptions(ctx, addr, state, disks, log)
	if err != nil {
		return err
	}
	serverOptions.Telemetry, engineOptions.Telemetry = instruments, instruments
	claim, err := state.Claim()
	if err != nil {
		return err
	}
	defer claim.Close()

	if engineOptions.Scopes, err = scope.Open(ctx, state, keyService, log); err != nil {
		return err
	}
	defer engineOptions.Scopes.Close()
	if err := openDiskStore(ctx, disks, engineOptions); err != nil {
		return err
	}
	defer disks.Close()
	if err := config.openStorage(ctx, &engineOptions, keyService); err != nil {
		return err
	}
	if serverOptions.Keys, err = keys.Open(keys.Folder(state.Keys()), log); err != nil {
		return err
	}
	if config.clustered() {
		husks, err := nodeagent.OpenHusks(state.Husks(), config.Overcommit, log)
		if err != nil {
			return err
		}
		defer husks.Close()
		engineOptions.Husks = husks
	}
	node, err := engine.Open(engineOptions)
	if err != nil {
		return err
	}
	defer node.Close()
	sideServers := newListeners(ctx, log)
	defer sideServers.close()
	if serverOptions.Previews, err = config.servePreviews(sideServers, addr, node, serverOptions); err != nil {
		return err
	}
	if err := config.serveMetrics(sideServers, instruments.Metrics); err != nil {
		return err
	}
	if err := config.servePeers(sideServers, node, engineOptions.Remotes.Identity); err != nil {
		return err
	}
	if err := config.serveCluster(sideServers, node, engineOptions, serverOptions.ImageDir); err != nil {
		return err
	}
	listener, url, err := addr.listen(ctx, tlsConfig)
	if err != nil {
		return err
	}
	defer addr.unlink()
	if err := claim.Announce(url); err != nil {
		return errors.Join(err, listener.Close())
	}
	platform := engineOptions.Host.Platform()
	log.Info("serving", "url", url, "vmm", platform.VMM, "isolation", platform.Isolation(), "encrypted", config.EnableEncryption)
	defer log.Info("stopping; sandboxes keep running")
	e2bAPI := e2b.New()
	defer e2bAPI.Close()
	return httpserve.Run(ctx, listener, server.New(node, serverOptions, console.Dialect, e2bAPI.Dialect, agentsandbox.Router), log)
}
