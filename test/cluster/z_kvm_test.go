//go:build cluster

package cluster

import (
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// This file's name makes its test run last. The test adds a slow node with KVM, which later tests' sandboxes would prefer.

func TestAHuskGetsKVMFromTheDevicePlugin(t *testing.T) {
	vmm := "firecracker"
	if os.Getenv("MITOS_FIRECRACKER") == "" {
		fmt.Fprintln(os.Stderr, "SKIPPED Firecracker in a husk: MITOS_FIRECRACKER names none, so QEMU uses the device")
		vmm = "qemu"
	}
	s := newSpace(t)
	node, err := cluster.StartKVMNode(t.Context())
	require.NoError(t, err)
	if node.Emulated {
		s.cluster("-n", "mitos", "set", "env", "daemonset/mitos-forkd", "MITOS_BOOT_TIMEOUT=5m")
	}
	s.cluster("label", "node", node.Name, "mitos.run/kvm=true")
	s.await("node/"+node.Name, `.status.allocatable.mitos\.run/kvm`, "1k")
	s.apply(object("SandboxPool", "p", "template: {image: shell}, replicas: 0"), object("SandboxClaim", "c", "poolRef: {name: p}"))
	s.awaitReady("sandboxtemplate/p", "sandboxclaim/c")
	assert.Equal(t, node.Name+" hardware", s.field("sandboxclaim/c", ".status['node', 'isolation']"))

	husk := s.field("sandboxclaim/c", ".status.husk")
	assert.Equal(t, "1", s.field("pod/"+husk, `.spec.containers[0].resources.limits.mitos\.run/kvm`))
	assert.Contains(t, s.kubectl("logs", husk), vmm)
	assert.Contains(t, s.kubectl("exec", husk, "--", "ls", "-l", "/proc/1/fd"), "kvm-vcpu")
	s.sh("c", "echo before > note; head -c 4194304 /dev/urandom > /dev/shm/changed")
	forked, err := s.Sandbox("c").Fork(t.Context(), api.ForkRequest{})
	require.NoError(t, err)
	child := forked.Sandboxes[0].ID
	assert.Equal(t, "before", s.sh(child, "cat note"))
	assert.Equal(t, s.sh("c", "md5sum /dev/shm/changed"), s.sh(child, "md5sum /dev/shm/changed"))
	childHusk := s.field(ourSandbox+child, ".status.husk")
	assert.Regexp(t, `\bmemory\.\d+`, s.kubectl("exec", childHusk, "--", "cat", "/proc/1/maps"), "the child's VMM maps what changed as a layer")

	s.cluster("label", "namespace", s.name, private)
	mock := serveMock(t, "allowed")
	_, err = s.Sandbox("c").SetNetwork(t.Context(), mock)
	require.NoError(t, err)
	assert.Equal(t, "allowed", s.sh("c", "wget -qO- "+mock))
}
