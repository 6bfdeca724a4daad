package template

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"mitos.run/mitos/api"
)

func newSSHKeys(t testing.TB, private ...any) *sshKeys {
	var text []byte
	for _, key := range private {
		block, err := ssh.MarshalPrivateKey(key, "")
		require.NoError(t, err)
		text = append(text, bytes.ReplaceAll(pem.EncodeToMemory(block), []byte("\n"), []byte("\r\n"))...)
	}
	agents, err := parseSSHKeys(map[string]api.BuildSecret{"default": text})
	require.NoError(t, err)
	return agents["default"]
}

func TestTheSSHAgentOnlyListsAndSigns(t *testing.T) {
	older, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	newer := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	ours, theirs := net.Pipe()
	defer theirs.Close()
	go newSSHKeys(t, older, newer).serve(ours)
	client := agent.NewClient(theirs)

	require.Error(t, client.RemoveAll())
	require.Error(t, client.Add(agent.AddedKey{PrivateKey: newer}))
	keys, err := client.List()
	require.NoError(t, err)
	require.Len(t, keys, 2)
	signature, err := client.SignWithFlags(keys[0], []byte("data"), agent.SignatureFlagRsaSha512)
	require.NoError(t, err)
	require.Equal(t, ssh.KeyAlgoRSASHA512, signature.Format)
	require.NoError(t, keys[0].Verify([]byte("data"), signature))

	locked, err := ssh.MarshalPrivateKeyWithPassphrase(newer, "", []byte("phrase"))
	require.NoError(t, err)
	_, err = parseSSHKeys(map[string]api.BuildSecret{"default": pem.EncodeToMemory(locked)})
	require.ErrorContains(t, err, "passphrase")
}

func FuzzSSHAgent(f *testing.F) {
	seed := bytes.Repeat([]byte("seed"), ed25519.SeedSize/4)
	keys := newSSHKeys(f, ed25519.NewKeyFromSeed(seed))
	listed, _ := keys.keyring.List()
	f.Add(appendSized(nil, []byte{sshListKeys}))
	f.Add(appendSized(nil, append(appendSized(appendSized([]byte{sshSign}, listed[0].Blob), []byte("data")), 0, 0, 0, 0)))
	f.Fuzz(func(t *testing.T, requests []byte) {
		var replies bytes.Buffer
		keys.serve(struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(requests), &replies})
		require.NotContains(t, replies.String(), string(seed))
	})
}
