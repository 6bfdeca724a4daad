package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	remote "mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/rpc"
)

// selfSigned returns a self-signed certificate for a name, and the certificate's key, as PEM.
func selfSigned(t *testing.T, name string) (certificate, key []byte) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotAfter: time.Now().Add(24 * time.Hour)}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})
}

// The test acts as the cluster's controller, so that it can run on every VMM. The tests in test/cluster use the real controller.
func TestAForkCrossesNodes(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	forkd, forkdKey := selfSigned(t, remote.ForkdName)
	controller, controllerKey := selfSigned(t, remote.ControllerName)
	for name, content := range map[string][]byte{"ca.crt": append(controller, forkd...), "tls.crt": forkd, "tls.key": forkdKey, "secret": []byte(rand.Text() + rand.Text())} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	dial := func(address string, certificate, key []byte) remote.Client {
		pair, err := tls.X509KeyPair(certificate, key)
		require.NoError(t, err)
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(forkd)
		conn, err := rpc.Dial(address, func() *tls.Config {
			return &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: roots, ServerName: remote.ForkdName}
		})
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		return remote.NewClient(conn, address)
	}
	start := func() (n *node, commands remote.Client, peer string) {
		address, peer := freeAddress(t), freeAddress(t)
		n = newNode(t, "--cluster-addr", address, "--peer-addr", peer, "--peer-tls", dir, "--secret-key-file", filepath.Join(dir, "secret"), "--device-plugin-dir", t.TempDir())
		_, err := dial(address, forkd, forkdKey).List(ctx)
		require.Contains(t, requireCode(t, api.CodeUnreachable, err).Message, address, "a node's certificate cannot send commands to a node")
		return n, dial(address, controller, controllerKey), peer
	}
	home, atHome, peer := start()
	other, atOther, _ := start()

	parent := home.create(api.CreateRequest{Image: "shell", Secrets: map[string]api.Secret{"TOKEN": {Value: "a-value-of-this-test"}}})
	const look = "cat note; pidof sleep; echo $TOKEN"
	parent.sh("echo unsynced > note; sleep 3600 &")
	_, err := atHome.ForkPoint(ctx, parent.ID, api.ForkRequest{})
	requireCode(t, api.CodeSecretInheritanceDenied, err)
	request := api.ForkRequest{AllowSecretInheritance: true}
	point, err := atHome.ForkPoint(ctx, parent.ID, request)
	require.NoError(t, err)
	moved, err := atOther.PullCheckpoint(ctx, peer, point.Checkpoint)
	require.NoError(t, err)
	assert.Positive(t, moved)
	forked, err := atOther.ForkPulled(ctx, point.Checkpoint, request, "")
	require.NoError(t, err)
	require.NoError(t, atHome.RemoveCheckpoint(ctx, point.Checkpoint))
	require.NoError(t, atOther.RemoveCheckpoint(ctx, point.Checkpoint))

	child := &testSandbox{node: other, Sandbox: forked.Sandboxes[0]}
	assert.Equal(t, parent.ID, child.Parent)
	assert.Equal(t, parent.sh(look), child.sh(look))
	assert.NotEqual(t, parent.sh("hostname"), child.sh("hostname"))
}
