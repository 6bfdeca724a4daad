// Package daemon is forkd: an engine behind the HTTP API.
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

// Run serves until ctx ends. Sandboxes keep running after that, for the next daemon to adopt.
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
	secure, err := config.tls(addr, log)
	if err != nil {
		return err
	}
	observed, err := telemetry.Open(ctx, telemetry.Options{Program: "forkd", Prefix: "mitos_", OTLPEndpoint: config.OTLPEndpoint, Log: log})
	if err != nil {
		return err
	}
	defer observed.Close()
	if config.AuditLog != "" {
		if serverOptions.Audit, err = audit.Open(config.AuditLog); err != nil {
			return err
		}
		defer serverOptions.Audit.Close()
	}
	if err := state.Create(); err != nil {
		return err
	}
	wrapper, err := config.openKMS(ctx, state)
	if err != nil {
		return err
	}
	disks := diskstore.New(state, log)
	engineOptions, err := config.engineOptions(ctx, addr, state, disks, log)
	if err != nil {
		return err
	}
	serverOptions.Telemetry, engineOptions.Telemetry = observed, observed
	claim, err := state.Claim()
	if err != nil {
		return err
	}
	defer claim.Close()

	if engineOptions.Scopes, err = scope.Open(ctx, state, wrapper, log); err != nil {
		return err
	}
	defer engineOptions.Scopes.Close()
	if err := openDiskStore(ctx, disks, engineOptions); err != nil {
		return err
	}
	defer disks.Close()
	if err := config.openStorage(ctx, &engineOptions, wrapper); err != nil {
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
	others := newListeners(ctx, log)
	defer others.close()
	if serverOptions.Previews, err = config.servePreviews(others, addr, node, serverOptions); err != nil {
		return err
	}
	if err := config.serveMetrics(others, observed.Metrics); err != nil {
		return err
	}
	if err := config.servePeers(others, node, engineOptions.Remotes.Identity); err != nil {
		return err
	}
	if err := config.serveCluster(others, node, engineOptions, serverOptions.ImageDir); err != nil {
		return err
	}
	listener, url, err := addr.listen(ctx, secure)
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
