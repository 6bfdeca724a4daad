package transfer

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// Identity is a node's TLS identity: a folder with ca.crt, tls.crt and tls.key.
// The files are read for each connection, so that a renewal needs no restart.
// Anyone who has a certificate from that CA is a peer.
type Identity struct{ dir, peerName string }

// OpenIdentity checks that dir holds a valid identity.
// A peer's certificate must be for peerName or, if peerName is empty, for the peer's host.
func OpenIdentity(dir, peerName string) (*Identity, error) {
	identity := &Identity{dir, peerName}
	_, err := identity.config()
	return identity, err
}

func (i *Identity) config() (*tls.Config, error) {
	authority, authorityErr := textfile.Read(filepath.Join(i.dir, "ca.crt"))
	chain, chainErr := textfile.Read(filepath.Join(i.dir, "tls.crt"))
	key, keyErr := textfile.Read(filepath.Join(i.dir, "tls.key"))
	pair, err := tls.X509KeyPair(chain, key)
	peers := x509.NewCertPool()
	if !peers.AppendCertsFromPEM(authority) {
		err = errors.New("ca.crt holds no certificate")
	}
	if err = cmp.Or(authorityErr, chainErr, keyErr, err); err != nil {
		return nil, api.Invalid("--peer-tls", err.Error(), "Give a folder with the PEM files ca.crt, tls.crt and tls.key.")
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{pair}, ServerName: i.peerName,
		RootCAs: peers, ClientCAs: peers, ClientAuth: tls.RequireAndVerifyClientCert,
	}, nil
}

// ServerConfig returns a TLS configuration that accepts connections only from peers.
func (i *Identity) ServerConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return i.config() }}
}
