//go:build docker

package e2e

// This file tests Docker in the dev pack. `make test-docker` runs it, and compose_test.go.

import (
	"context"
	"net"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/test/dockerbed"
	oci "mitos.run/mitos/test/ocitest"
)

var prepareDockerBed = sync.OnceValues(func() (*dockerbed.Bed, error) { return dockerbed.Prepare(context.Background(), bed) })

// dockerNode is a daemon that has the dev pack. Its mirror of Docker Hub is a registry on loopback, which has the image busybox.
type dockerNode struct {
	*node
	bed      *dockerbed.Bed
	registry *registry
	// term runs the mitos command against the daemon.
	term terminal
}

func newDockerNode(t *testing.T) *dockerNode {
	t.Helper()
	withDev, err := prepareDockerBed()
	require.NoError(t, err)
	state, err := withDev.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, bed.RemoveHome(context.Background(), state)) })
	r := startRegistry(t)
	applets := []oci.Entry{oci.Dir("bin", 0o755), oci.Dir("tmp", 0o1777), oci.File("bin/busybox", 0o755, busybox(t)),
		oci.File("etc/passwd", 0o644, "root:x:0:0::/:/bin/sh\ndeveloper:x:1000:1000::/tmp:/bin/sh\n")}
	for name := range strings.FieldsSeq("sh cat chown cp echo httpd id sleep test wget") {
		applets = append(applets, oci.Symlink("bin/"+name, "busybox"))
	}
	r.push("library/busybox:latest", oci.Image(t, "amd64", v1.Config{Cmd: []string{"sh"}}, oci.Layer(t, types.OCIUncompressedLayer, applets...)))
	n := startNode(t, state, "", func() *exec.Cmd { return bed.Daemon(state, "--registry-mirror", r.host, "--overcommit", "4") })
	return &dockerNode{n, withDev, r, terminal{t: t, home: state, dir: t.TempDir()}}
}

// slowly runs a shell command that must succeed, and that may take an emulated guest many minutes.
func (b *testSandbox) slowly(line string) string {
	b.node.t.Helper()
	result := b.exec(api.ExecRequest{Command: line, TimeoutMS: time.Hour.Milliseconds()})
	require.Zero(b.node.t, result.ExitCode, "%s: %s%s", line, result.Stdout, result.Stderr)
	return strings.TrimSuffix(result.Stdout, "\n")
}

// asSeenByGuests returns the address at which a guest reaches a server on the host's loopback.
func asSeenByGuests(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return net.JoinHostPort(egress.HostName, port)
}

func TestDockerDevPackHasWhatAgentsExpect(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	b := n.create(api.CreateRequest{Image: "dev"})
	assert.Equal(t, "compiled", b.slowly(`printf '#include <stdio.h>\nint main() { puts("compiled"); }' > hello.c && make -s hello && ./hello`))
	assert.Equal(t, "42", b.slowly(`node -p 'JSON.stringify({answer: 42})' | jq .answer | rg 42`))
	b.slowly("npm --version && wget --version && unzip -v && less --version && nano --version && vi --version && python -c 'import numpy'")

	// kmod reads the binary indexes of the modules: by name, by alias with dependencies, and for a module that is built in.
	assert.Contains(t, b.sh("modprobe --show-depends br_netfilter"), "bridge.ko")
	assert.Equal(t, "wireguard", b.sh("modprobe --resolve-alias rtnl-link-wireguard"))
	assert.Equal(t, "builtin ext4", b.sh("modprobe --show-depends ext4"))
	b.sh("modprobe dummy && nft add table inet mine && nft 'add chain inet mine out { type filter hook output priority 0; }' && nft add rule inet mine out tcp dport 9 reject")
	b.sh("iptables -t nat -A OUTPUT -p tcp --dport 7 -j REDIRECT --to-ports 8 && iptables-legacy -t nat -A OUTPUT -p tcp --dport 7 -j REDIRECT --to-ports 8")

	n.buildDockerfile("dev", "FROM shell", "RUN echo mine > /mark")
	n.buildDockerfile("app", "FROM dev")
	assert.Equal(t, "mine", n.runInTemplate("app", "cat /mark"), "a template named dev is still what FROM dev means")
}

func TestDockerContainersObeyTheAllowlistAndFork(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	registry, other := asSeenByGuests(n.registry.host), startRegistry(t)
	image := registry + "/library/busybox"
	b := n.create(api.CreateRequest{Image: "dev"})
	assert.Equal(t, "overlay2", b.slowly("docker system info --format '{{.Driver}}'"))
	assert.NotZero(t, b.exec(api.ExecRequest{Command: "docker pull " + image}).ExitCode, "the registry is not allowed yet")

	_, err := b.api().SetNetwork(t.Context(), n.registry.host)
	require.NoError(t, err)
	b.slowly("docker run --detach --name web --publish 80:80 --memory 64m --volume /:/host:ro,rslave " + image + " sh -c 'echo parent > /tmp/page; exec httpd -f -h /tmp'")
	fetch := func(address string) api.ExecResult {
		return b.exec(api.ExecRequest{Command: "docker exec web wget -qO- http://" + address + "/v2/"})
	}
	assert.Equal(t, "{}", fetch(registry).Stdout)
	assert.NotZero(t, fetch(asSeenByGuests(other.host)).ExitCode)
	network, err := b.api().Network(t.Context())
	require.NoError(t, err)
	assert.Equal(t, other.host, network.Denials[len(network.Denials)-1].Rule)

	child := b.fork(1)[0]
	child.slowly("docker exec web sh -c 'echo child > /tmp/page'")
	assert.Equal(t, "child parent", child.sh("curl -sS localhost/page")+" "+b.sh("curl -sS localhost/page"))

	child.pause()
	_, err = child.api().Resume(t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(t, err)
	assert.Equal(t, "child", child.slowly("docker cp web:/tmp/page - | tar -xO"), "after a boot, Docker runs again and has its data")
}

func TestDockerAndPodmanWorkInAnImageThatKnowsNothingOfMitos(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	root, err := n.bed.EnginesImage(t.Context())
	require.NoError(t, err)
	b := n.create(api.CreateRequest{Image: root, Resources: api.Resources{Memory: "1Gi"}, Network: api.Network{Allow: []string{n.registry.host}}})
	registry := asSeenByGuests(n.registry.host)
	serve := registry + "/library/busybox sh -c 'echo $0 > /tmp/page; exec httpd -f -h /tmp'"

	b.slowly("podman run --quiet --tls-verify=false --detach --publish 81:80 " + serve + " podman")
	assert.Equal(t, "overlay", b.slowly("podman info --format '{{.Store.GraphDriverName}}'"))
	b.start("containerd & until [ -S /run/containerd/containerd.sock ]; do sleep 1; done; exec dockerd --insecure-registry "+registry, false)
	b.slowly("until docker ps; do sleep 1; done; docker run --detach --publish 82:80 " + serve + " docker")
	assert.Equal(t, "overlay2", b.slowly("docker system info --format '{{.Driver}}'"))

	const fetch = "for port in 81 82; do until curl -sf 127.0.0.1:$port/page; do sleep 1; done; done"
	require.Equal(t, "podman\ndocker", b.sh(fetch))
	assert.Equal(t, "podman\ndocker", b.fork(1)[0].sh(fetch))
}
