//go:build docker

package e2e

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/ssh"

	"mitos.run/mitos/internal/network/egress"
)

// serveGitOverSSH serves one repository on loopback, to the holder of one key. It returns the server's address.
func serveGitOverSSH(t *testing.T, repository string, allowed ssh.PublicKey) string {
	config := &ssh.ServerConfig{PublicKeyCallback: func(_ ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
		if !bytes.Equal(key.Marshal(), allowed.Marshal()) {
			return nil, errors.New("unknown key")
		}
		return &ssh.Permissions{}, nil
	}}
	private, _ := newSSHKey(t)
	hostKey, err := ssh.ParsePrivateKey([]byte(private))
	require.NoError(t, err)
	config.AddHostKey(hostKey)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serveUploadPack(conn, config, repository)
		}
	}()
	return listener.Addr().String()
}

// serveUploadPack answers a connection's first command with git upload-pack, whatever that command is.
func serveUploadPack(conn net.Conn, config *ssh.ServerConfig, repository string) {
	defer conn.Close()
	_, channels, global, err := ssh.NewServerConn(conn, config)
	if err != nil {
		return
	}
	go ssh.DiscardRequests(global)
	for offered := range channels {
		channel, requests, err := offered.Accept()
		if err != nil {
			return
		}
		for request := range requests {
			_ = request.Reply(request.Type == "exec", nil)
			if request.Type == "exec" {
				break
			}
		}
		git := exec.Command("git", "upload-pack", repository)
		input, _ := git.StdinPipe()
		git.Stdout = channel
		go func() { _, _ = io.Copy(input, channel); input.Close() }()
		if git.Run() == nil {
			_, _ = channel.SendRequest("exit-status", false, make([]byte, 4))
		}
		channel.Close()
	}
}

// This test is in the tier of Docker's tests because it needs the dev pack, which has an SSH client.
func TestDockerfileClonesOverSSH(t *testing.T) {
	t.Parallel()
	repositories := t.TempDir()
	gitIn(t, repositories, "git init -q app; cd app; echo cloned > file; git add .; git commit -qm 1")
	private, public := newSSHKey(t)
	address := serveGitOverSSH(t, filepath.Join(repositories, "app"), public)
	withDev, err := prepareDockerBed()
	require.NoError(t, err)
	state, err := withDev.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, bed.RemoveHome(context.Background(), state)) })
	term := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, "--build-allow", address) }).terminalOf()
	term.save("key", private)
	term.save("spec.yaml", "network: {build_allow: ['"+address+"']}")
	url := "ssh://git@" + strings.Replace(address, "127.0.0.1", egress.HostName, 1) + "/app.git"
	term.build("FROM shell\nADD "+url+"#main /src", "--spec", "spec.yaml", "--ssh", "default=key").requireSuccess(t)
	require.Equal(t, "cloned", term.mitos("run", "--template", "app", "cat /src/file"))
}
