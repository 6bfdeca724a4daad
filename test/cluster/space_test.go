//go:build cluster

package cluster

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/test/clusterbed"
)

// patience is the time limit for every wait. It is generous, because no test measures speed.
const patience = 6 * time.Minute

var (
	installed bool
	spaces    int
)

// space is one test's namespace. It enforces Pod Security's restricted level, so every test also shows that husks meet that level.
type space struct {
	*client.Client
	t    *testing.T
	name string
}

func newSpace(t *testing.T, labels ...string) *space {
	t.Helper()
	spaces++
	s := &space{t: t, name: fmt.Sprint("space-", spaces)}
	if !installed {
		s.cluster("label", "node", "--all", "mitos.run/kvm=true")
		s.cluster("apply", "-k", filepath.Join("..", "..", "deploy"))
		installed = true
	}
	s.cluster("create", "namespace", s.name)
	s.cluster(append([]string{"label", "namespace", s.name, restricted}, labels...)...)
	s.awaitInstall()
	var err error
	s.Client, err = client.New(t.Context(), client.Options{Kubeconfig: cluster.Kubeconfig, Namespace: s.name})
	require.NoError(t, err)
	t.Cleanup(s.cleanUp)
	return s
}

const restricted = "pod-security.kubernetes.io/enforce=restricted"

const emulating, private = "mitos.run/allow-emulation=true", "mitos.run/private-network=true"

// awaitInstall returns once the gateway answers for every node.
func (s *space) awaitInstall() {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) {
		output, err := s.try("", "-n", "mitos", "rollout", "status", "--timeout=20s", "daemonset/mitos-forkd", "deployment/mitos-controller")
		require.NoError(c, err, output)
		output, err = s.try("", "get", "--raw", api.GatewayPath(s.name)+"/v1/sandboxes")
		require.NoError(c, err, output)
	})
}

// awaitNewController is awaitInstall after a rollout, during which the old controller may still lead.
func (s *space) awaitNewController() {
	s.t.Helper()
	s.awaitInstall()
	s.eventually(func(c *assert.CollectT) {
		assert.Len(c, strings.Fields(s.cluster("-n", "mitos", "get", "pods", "-l", "app.kubernetes.io/component=controller", "-o", "name")), 1)
	})
	s.awaitInstall()
}

// cleanUp deletes the namespace, and checks that nothing of it is left on any node.
func (s *space) cleanUp() {
	defer s.Close()
	if s.t.Failed() {
		state, _ := s.try("", "-n", s.name, "get", "mitos,pods", "-o", "wide")
		conditions, _ := s.try("", "-n", s.name, "get", "mitos", "-o", `jsonpath={range .items[*]}{.kind} {.metadata.name}: {.status.conditions[0].message}{"\n"}{end}`)
		s.t.Log(state, "\n", conditions)
	}
	s.cluster("delete", "namespace", s.name, "--wait=false")
	s.eventually(func(c *assert.CollectT) {
		left, _ := s.try("", "-n", s.name, "get", "mitos,pods", "-o", "name")
		require.Empty(c, left)
		for _, node := range cluster.Nodes {
			for _, dir := range []string{node.Home.Templates(), node.Home.Pools(), node.Home.Workspaces()} {
				found, _ := filepath.Glob(filepath.Join(dir, "*@"+s.name+".*"))
				assert.Empty(c, found)
			}
			for _, record := range records(node) {
				assert.NotContains(c, record, `"`+s.name+`"`)
			}
		}
	})
}

// records returns the text of each sandbox.json on a node.
func records(node *clusterbed.Node) (texts []string) {
	for _, dir := range []string{node.Home.VMs(), node.Home.Paused()} {
		files, _ := filepath.Glob(filepath.Join(dir, "*", "sandbox.json"))
		for _, file := range files {
			text, _ := os.ReadFile(file)
			texts = append(texts, string(text))
		}
	}
	return texts
}

// try runs kubectl as an administrator. It also works during a test's clean-up.
func (s *space) try(stdin string, args ...string) (string, error) {
	cmd := cluster.Kubectl(context.Background(), args...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

// cluster runs kubectl as an administrator, with no namespace. The command must succeed.
func (s *space) cluster(args ...string) string {
	s.t.Helper()
	output, err := s.try("", args...)
	require.NoError(s.t, err, output)
	return output
}

// kubectl runs kubectl as an administrator, in the namespace. The command must succeed.
func (s *space) kubectl(args ...string) string {
	s.t.Helper()
	return s.cluster(append([]string{"-n", s.name}, args...)...)
}

// object returns the manifest of a mitos.run object. spec is in YAML's flow style.
func object(kind, name, spec string) string {
	return fmt.Sprintf("---\napiVersion: mitos.run/v1alpha1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}\n", kind, name, spec)
}

func (s *space) apply(manifests ...string) {
	s.t.Helper()
	output, err := s.try(strings.Join(manifests, ""), "-n", s.name, "apply", "-f", "-")
	require.NoError(s.t, err, output)
}

func (s *space) eventually(check func(*assert.CollectT)) {
	s.t.Helper()
	require.EventuallyWithT(s.t, check, patience, 300*time.Millisecond)
}

func (s *space) field(object, path string) string {
	s.t.Helper()
	return s.kubectl("get", object, "-o", "jsonpath={"+path+"}")
}

func (s *space) await(object, path, value string) {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) {
		output, _ := s.try("", "-n", s.name, "get", object, "-o", "jsonpath={"+path+"}")
		assert.Equal(c, value, output, "%s of %s", path, object)
	})
}

const reason, message = ".status.conditions[0].reason", ".status.conditions[0].message"

func (s *space) awaitReady(objects ...string) {
	s.t.Helper()
	for _, object := range objects {
		s.await(object, reason, "Ready")
	}
}

func (s *space) awaitGone(objects ...string) {
	s.t.Helper()
	s.kubectl(append([]string{"wait", "--for=delete", "--timeout=" + patience.String()}, objects...)...)
}

// sh runs a shell command in a sandbox, and returns its output. The command must succeed.
func (s *space) sh(sandbox, line string) string {
	s.t.Helper()
	result, err := s.Sandbox(sandbox).Exec(s.t.Context(), api.ExecRequest{Command: line})
	require.NoError(s.t, err)
	require.Zero(s.t, result.ExitCode, result.Stderr)
	return strings.TrimSpace(result.Stdout)
}

// program returns a command that runs one of mitos's programs in the namespace.
func (s *space) program(name string, args ...string) *exec.Cmd {
	return exec.CommandContext(s.t.Context(), filepath.Join(cluster.Bed.Bin, name), append([]string{"-n", s.name}, args...)...)
}

func (s *space) run(name string, args ...string) string {
	s.t.Helper()
	var stderr strings.Builder
	cmd := s.program(name, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	require.NoError(s.t, err, stderr.String())
	return strings.TrimSpace(string(output))
}

// user returns the kubeconfig of a new user, who has a client certificate and is bound to a ClusterRole in the namespace.
func (s *space) user(name, role string) string {
	s.t.Helper()
	config, err := cluster.UserKubeconfig(name + "-of-" + s.name)
	require.NoError(s.t, err)
	s.cluster("--kubeconfig", config, "config", "set-context", "--current", "--namespace", s.name)
	s.kubectl("create", "rolebinding", name, "--clusterrole", role, "--user", name+"-of-"+s.name)
	return config
}

// gateway returns the URL at which callers with tokens reach the leader. It is the pod's address, because the cluster has no kube-proxy.
func (s *space) gateway() string {
	s.t.Helper()
	return "http://" + s.cluster("-n", "mitos", "get", "pods", "-l", "mitos.run/leader=true", "-o", "jsonpath={.items[0].status.podIP}") + ":8080"
}

func nodeNamed(name string) *clusterbed.Node {
	return cluster.Nodes[slices.IndexFunc(cluster.Nodes, func(n *clusterbed.Node) bool { return n.Name == name })]
}

func otherThan(name string) string {
	return cluster.Nodes[slices.IndexFunc(cluster.Nodes, func(n *clusterbed.Node) bool { return n.Name != name })].Name
}

// on returns the nodeSelector that keeps a pool or a pod on one node.
func on(node string) string { return "nodeSelector: {kubernetes.io/hostname: " + node + "}" }

const shellPool = "template: {image: shell}, allowEmulation: true"

// plainPod returns the manifest of a pod that meets the restricted level. spec and container are in YAML's flow style.
func plainPod(name, spec, container string) string {
	return fmt.Sprintf(`---
apiVersion: v1
kind: Pod
metadata: {name: %s}
spec: {%s, restartPolicy: Never, terminationGracePeriodSeconds: 0, securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}},
  containers: [{name: main, imagePullPolicy: Never, securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}, %s}]}
`, name, spec, container)
}

// requireCode checks an error's code, and returns the error's cause.
func requireCode(t *testing.T, code api.Code, err error) (cause string) {
	t.Helper()
	require.Error(t, err)
	require.Equal(t, code, api.AsError(err).Code, err)
	return api.AsError(err).Cause
}
