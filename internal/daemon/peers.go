package daemon

import (
	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/template/transfer"
)

// peerIdentity returns the TLS identity that this node shows to other nodes, or nil without --peer-tls.
func (c Config) peerIdentity() (*transfer.Identity, error) {
	switch {
	case c.PeerTLS != "" && c.clustered():
		return transfer.OpenIdentity(c.PeerTLS, node.ForkdName)
	case c.PeerTLS != "":
		return transfer.OpenIdentity(c.PeerTLS, "")
	case c.PeerAddr != "":
		return nil, api.Invalid("--peer-addr", "peers identify each other by TLS certificates, and this node has no certificate", "Give --peer-tls too.")
	}
	return nil, nil
}

// servePeers lets other nodes push and pull templates on --peer-addr.
func (c Config) servePeers(l *listeners, served transfer.Node, identity *transfer.Identity) (err error) {
	if c.PeerAddr != "" {
		_, err = l.open("peers", "--peer-addr", c.PeerAddr, l.web(transfer.Handler(served), identity.ServerConfig()))
	}
	return err
}
