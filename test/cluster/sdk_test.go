//go:build cluster

package cluster

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/clusterbed"
	"mitos.run/mitos/test/sdkbed"
)

func TestSDKs(t *testing.T) {
	s := newSpace(t, emulating, private)
	s.cluster("-n", "mitos", "set", "env", "deployment/mitos-controller", "MITOS_PREVIEW_ADDR=:8082", "MITOS_PREVIEW_URL=http://*.localhost:8082")
	s.awaitNewController()
	installed := sdks(cluster.Bed)
	withKubeconfig := func(s *space) sdkbed.Target {
		return sdkbed.Target{Kubeconfig: s.user("user", "mitos-user"), Host: cluster.Address, Bin: cluster.Bed.Bin, Without: sdkbed.NeedURL}
	}
	byCertificate := withKubeconfig(s)
	key, err := s.CreateKey(t.Context(), api.KeyRequest{Scopes: []api.Scope{api.ScopeSandboxes, api.ScopeTemplates, api.ScopePrivateNetwork}})
	require.NoError(t, err)
	// Leave out the scenarios that need a single daemon.
	byKey := sdkbed.Target{URL: s.gateway(), APIKey: key.Token, Host: cluster.Address, Bin: cluster.Bed.Bin, Without: sdkbed.NeedSingleNode}

	t.Run("Python from a kubeconfig", func(t *testing.T) { installed.RunPython(t, byCertificate, "-k", "not async", "--durations=8") })
	t.Run("TypeScript with a key", func(t *testing.T) { installed.RunTypeScript(t, byKey) })
	t.Run("TypeScript from a kubeconfig", func(t *testing.T) {
		installed.RunTypeScript(t, byCertificate, "--test-name-pattern=^(exec_streaming|terminal)$")
	})
	t.Run("MCP from a kubeconfig", func(t *testing.T) { installed.RunMCP(t, withKubeconfig(newSpace(t, emulating, private))) })
}

// This test runs one scenario for each kind of call: requests, uploads, streams and WebSockets.
func TestSDKsInAPod(t *testing.T) {
	s, installed := newSpace(t, emulating), sdks(cluster.Bed)
	pod := sdkbed.Target{Pod: s.toolbox(append(installed.Mounts(t), cluster.Bed.Bin)), Bin: cluster.Bed.Bin}
	t.Run("MCP", func(t *testing.T) { installed.RunMCP(t, pod, "signal_ends_sandboxes") })
	t.Run("Python", func(t *testing.T) {
		installed.RunPython(t, pod, "-k", "test_files[async] or test_exec_streaming[async] or test_terminal")
	})
	t.Run("TypeScript", func(t *testing.T) {
		installed.RunTypeScript(t, pod, "--test-name-pattern=^(files|exec_streaming|terminal)$")
	})
	assert.Equal(t, "sandboxpool.mitos.run/mitos-default-shell", s.kubectl("get", "sandboxpools", "-o", "name"), "the clients have used the pod's namespace")
}

// toolbox starts a pod that may use mitos. The pod mounts these folders of the host, because no image has Python or Node.
// toolbox returns the command prefix that runs a program in that pod.
func (s *space) toolbox(folders []string) []string {
	s.t.Helper()
	var volumes, mounts string
	for i, folder := range folders {
		volumes += fmt.Sprintf("{name: v%d, hostPath: {path: %q}}, ", i, folder)
		mounts += fmt.Sprintf("{name: v%d, mountPath: %q, readOnly: true}, ", i, folder)
	}
	s.kubectl("create", "serviceaccount", "agent")
	s.kubectl("create", "rolebinding", "agent", "--clusterrole", "mitos-user", "--serviceaccount", s.name+":agent")
	s.cluster("label", "--overwrite", "namespace", s.name, "pod-security.kubernetes.io/enforce=privileged")
	s.eventually(func(c *assert.CollectT) {
		output, err := s.try(fmt.Sprintf(`apiVersion: v1
kind: Pod
metadata: {name: toolbox}
spec: {serviceAccountName: agent, terminationGracePeriodSeconds: 0,
  volumes: [%s], containers: [{name: main, image: %q, volumeMounts: [%s]}]}`, volumes, clusterbed.PlainImage, mounts), "-n", s.name, "apply", "-f", "-")
		assert.NoError(c, err, output)
	})
	s.cluster("label", "--overwrite", "namespace", s.name, restricted)
	s.await("pod/toolbox", ".status.phase", "Running")
	return []string{"kubectl", "-n", s.name, "exec", "toolbox", "--"}
}
