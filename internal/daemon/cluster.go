package daemon

import (
	"context"
	"net"
	"strconv"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/kube/nodeagent"
)

func (c Config) clustered() bool { return c.ClusterAddr != "" }

// peerPort returns the port of --peer-addr. It also checks that the other flags suit a node of a cluster.
func (c Config) peerPort() (int, error) {
	_, text, _ := net.SplitHostPort(c.PeerAddr)
	port, _ := strconv.Atoi(text)
	switch {
	case port == 0 || c.SecretKeyFile == "":
		return 0, api.Invalid("--cluster-addr", "the nodes of a cluster need a fixed peer port and a shared secret key", "Give --peer-addr, --peer-tls and --secret-key-file too.")
	case c.Store != "":
		return 0, api.Invalid("--store", "a cluster's nodes copy templates and workspaces from each other", "Leave out --store. To keep a template elsewhere, push it to a registry.")
	}
	return port, nil
}

// serveCluster serves the controller's RPCs and the kubelet's device plugin API. It does nothing outside a cluster.
func (c Config) serveCluster(l *listeners, node *engine.Engine, options engine.Options, imageDir string) error {
	husks, clustered := options.Husks.(*nodeagent.Husks)
	if !clustered {
		return nil
	}
	port, err := c.peerPort()
	if err != nil {
		return err
	}
	agent := &nodeagent.Agent{Engine: node, Husks: husks, ImageDir: imageDir, PeerPort: port}
	if _, err := l.open("the controller", "--cluster-addr", c.ClusterAddr, func(ctx context.Context, listener net.Listener) error {
		return agent.Serve(ctx, listener, options.Remotes.Identity)
	}); err != nil {
		return err
	}
	plugin := &nodeagent.Plugin{Isolation: options.Host.Platform().Isolation(), Dir: c.DevicePluginDir, HuskDir: husks.Dir, Log: options.Log}
	l.serving.Go(func() { plugin.Run(l.ctx) })
	return nil
}
