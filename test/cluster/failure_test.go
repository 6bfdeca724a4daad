//go:build cluster

package cluster

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/clusterbed"
)

// killAll sends SIGKILL to each process on these nodes that runs program, and whose command line contains hasArgument.
func killAll(t *testing.T, nodes []*clusterbed.Node, program, hasArgument string) {
	t.Helper()
	killed := 0
	for _, node := range nodes {
		for _, p := range node.Processes() {
			if len(p.Args) > 0 && filepath.Base(p.Args[0]) == program && strings.Contains(strings.Join(p.Args, " "), hasArgument) {
				require.NoError(t, syscall.Kill(p.PID, syscall.SIGKILL))
				killed++
			}
		}
	}
	require.NotZero(t, killed)
}

// requireNoLeak waits until the nodes' VMMs, folders and records agree with the cluster's Sandbox objects and husks.
// A lost sandbox has a folder and a record, and no VMM.
func (s *space) requireNoLeak() {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) {
		folders, vmms, sandboxes := 0, 0, 0
		for _, node := range cluster.Nodes {
			entries, _ := os.ReadDir(node.Home.VMs())
			folders, sandboxes = folders+len(entries), sandboxes+len(records(node))
			vmms += len(slices.DeleteFunc(node.Processes(), func(p clusterbed.Process) bool { return len(p.Args) == 0 || !strings.Contains(p.Args[0], "qemu") }))
		}
		phases := s.cluster("get", "sandboxes", "-A", "-o", "jsonpath={.items[*].status.phase}")
		lost := strings.Count(phases, "Lost")
		assert.Equal(c, folders, vmms+lost)
		assert.Equal(c, strings.Count(phases, "Ready")+strings.Count(phases, "Paused")+lost, sandboxes)
		husks := strings.Fields(s.cluster("get", "pods", "-A", "-l", "mitos.run/husk", "-o", "jsonpath={.items[*].metadata.name}"))
		for _, husk := range husks {
			var found []string
			for _, node := range cluster.Nodes {
				more, _ := filepath.Glob(filepath.Join(node.Home.VMs(), strings.TrimPrefix(husk, "husk-")))
				found = append(found, more...)
			}
			assert.Len(c, found, 1, husk)
		}
	})
}

// mark leaves a process and a file in a sandbox, and returns a function that checks that both are still there.
func (s *space) mark(sandbox string) (check func()) {
	const look = "cat /tmp/mark; pidof sleep"
	s.sh(sandbox, "cat /proc/sys/kernel/random/uuid > /tmp/mark; sleep 3600 &")
	marked := s.sh(sandbox, look)
	return func() {
		s.t.Helper()
		s.eventually(func(c *assert.CollectT) {
			result, err := s.Sandbox(sandbox).Exec(s.t.Context(), api.ExecRequest{Command: look})
			require.NoError(c, err)
			assert.Equal(c, marked, strings.TrimSpace(result.Stdout))
		})
	}
}

func TestRestartsLoseNoSandbox(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "husks", shellPool), object("SandboxClaim", "in-husk", "poolRef: {name: husks}"),
		object("SandboxPool", "dense", shellPool+", mode: Direct, replicas: 0"), object("SandboxClaim", "direct", "poolRef: {name: dense}"))
	s.awaitReady("sandboxclaim/in-husk", "sandboxclaim/direct")
	assert.Empty(t, s.field("sandboxclaim/direct", ".status.husk"))
	checks := []func(){s.mark("in-husk"), s.mark("direct")}
	survive := func() {
		t.Helper()
		for _, check := range checks {
			check()
		}
		s.awaitInstall()
		s.awaitReady("sandboxclaim/in-husk", "sandboxclaim/direct", "sandboxpool/husks")
	}

	t.Log("the controller is killed while a standby waits, and a claim arrives meanwhile")
	leader := func() string {
		return s.cluster("-n", "mitos", "get", "pods", "-l", "mitos.run/leader=true", "-o", "name")
	}
	s.cluster("-n", "mitos", "scale", "deployment/mitos-controller", "--replicas=2")
	s.awaitInstall()
	require.Len(t, strings.Fields(leader()), 1)
	killAll(t, cluster.Nodes, "mitos-controller", "")
	s.apply(object("SandboxClaim", "meanwhile", "poolRef: {name: husks}"))
	s.awaitReady("sandboxclaim/meanwhile")
	survive()
	first := leader()
	s.cluster("-n", "mitos", "delete", first)
	s.eventually(func(c *assert.CollectT) { assert.NotContains(c, []string{first, ""}, leader()) })
	s.cluster("-n", "mitos", "scale", "deployment/mitos-controller", "--replicas=1")
	survive()

	t.Log("each forkd is killed, and then its pod is replaced")
	killAll(t, cluster.Nodes, "forkd", "--cluster-addr")
	survive()
	s.cluster("-n", "mitos", "delete", "pods", "-l", "app.kubernetes.io/component=forkd")
	survive()
	for _, name := range []string{"in-husk", "direct"} {
		forked, err := s.Sandbox(name).Fork(t.Context(), api.ForkRequest{})
		require.NoError(t, err)
		s.sh(forked.Sandboxes[0].ID, "pidof sleep")
	}
	assert.NotContains(t, s.kubectl("events"), "SandboxLost")
	s.requireNoLeak()
}

// vms returns the ids of the namespace's sandboxes from the nodes' records, so it includes sandboxes that have no object.
func (s *space) vms() (ids []string) {
	for _, node := range cluster.Nodes {
		for _, text := range records(node) {
			var record struct{ ID string }
			if strings.Contains(text, `"`+s.name+`"`) && json.Unmarshal([]byte(text), &record) == nil {
				ids = append(ids, record.ID)
			}
		}
	}
	return ids
}

func TestAControllerThatIsKilledMidwayMakesNothingTwice(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "p", shellPool), object("SandboxClaim", "parent", "poolRef: {name: p}"))
	s.awaitReady("sandboxclaim/parent", "sandboxpool/p")

	// The quota leaves no room for a token's Secret. So the controller stops after it has made a VM, and before it has recorded the VM's id.
	s.kubectl("create", "quota", "hold", "--hard=secrets=1")
	s.eventually(func(c *assert.CollectT) {
		output, _ := s.try("", "-n", s.name, "create", "secret", "generic", "probe", "--dry-run=server")
		assert.Contains(c, output, "exceeded quota")
	})
	s.apply(object("SandboxFork", "f", "sourceRef: {name: parent}, replicas: 2"))
	s.await("sandboxfork/f", reason, "Forbidden")
	s.apply(object("SandboxClaim", "c", "poolRef: {name: p}"))
	var made []string
	s.eventually(func(c *assert.CollectT) {
		made = s.vms()
		assert.Len(c, made, 4)
	})
	killAll(t, cluster.Nodes, "mitos-controller", "")
	require.Empty(t, s.field("sandbox/c", ".status.id"))
	s.kubectl("delete", "quota", "hold")
	// Delete the lease, so that the next controller need not wait for it to expire.
	s.cluster("-n", "mitos", "delete", "lease", "mitos-controller")

	s.awaitReady("sandboxclaim/c", "sandboxfork/f")
	assert.ElementsMatch(t, made, strings.Fields(s.field("sandboxes", ".items[*].status.id")))
	assert.ElementsMatch(t, made, s.vms())
	s.awaitInstall()
	for _, name := range []string{"c", "f-0", "f-1"} {
		assert.Equal(t, "42", s.run("kubectl-mitos", "exec", name, "--", "echo", "42"), "the sandbox's Secret holds its token")
	}
	s.requireNoLeak()
}

func TestADeadHuskIsReportedAndOrphansAreSwept(t *testing.T) {
	s := newSpace(t)
	s.apply(object("SandboxPool", "p", shellPool), object("SandboxClaim", "c", "poolRef: {name: p}"), object("Sandbox", "orphan", "source: {poolRef: {name: p}}"))
	s.awaitReady("sandboxclaim/c", "sandbox/orphan", "sandboxpool/p")
	id := s.field("sandboxclaim/c", ".status.id")

	// Delete the orphan's object while no controller is running.
	s.cluster("-n", "mitos", "scale", "deployment/mitos-controller", "--replicas=0")
	s.cluster("-n", "mitos", "wait", "--for=delete", "pods", "-l", "app.kubernetes.io/component=controller")
	s.kubectl("patch", "sandbox/orphan", "--type=merge", "-p", `{"metadata": {"finalizers": null}}`)
	s.kubectl("delete", "sandbox/orphan")
	s.cluster("-n", "mitos", "scale", "deployment/mitos-controller", "--replicas=1")
	s.awaitInstall()

	dead := strings.Fields(s.kubectl("get", "pods", "-l", "mitos.run/claim!=orphan", "-o", "name"))
	s.kubectl(append([]string{"delete"}, dead...)...)
	s.await("sandboxclaim/c", ".status.phase", "Lost")
	assert.Equal(t, id, s.field("sandboxclaim/c", ".status.id"), "the lost VM is not replaced")
	_, err := s.Sandbox("c").Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeSandboxLost, err)
	s.awaitReady("sandboxpool/p")
	made, err := s.Create(t.Context(), api.CreateRequest{Pool: "p"})
	require.NoError(t, err)
	s.sh(made.ID, "true")

	s.requireNoLeak()
	s.eventually(func(c *assert.CollectT) {
		assert.Empty(c, s.kubectl("get", "pods", "-l", "mitos.run/claim=orphan", "-o", "name"))
	})
}

func TestALostNodeIsReportedAndAClaimIsRepended(t *testing.T) {
	s := newSpace(t)
	// Kill the node that does not run the controller, so that the gateway stays up.
	safe := s.cluster("-n", "mitos", "get", "pods", "-l", "mitos.run/leader=true", "-o", "jsonpath={.items[0].spec.nodeName}")
	failing := nodeNamed(otherThan(safe))
	s.cluster("cordon", safe)
	s.apply(object("SandboxPool", "p", shellPool), object("Workspace", "w", ""), object("SandboxClaim", "plain", "poolRef: {name: p}"),
		object("SandboxClaim", "paused", "poolRef: {name: p}"), object("SandboxClaim", "again", "poolRef: {name: p}, workspaceRef: {name: w}, onLoss: Repend"))
	s.awaitReady("sandboxclaim/plain", "sandboxclaim/paused", "sandboxclaim/again")
	s.cluster("uncordon", safe)
	s.sh("again", "echo committed > kept")
	_, err := s.Sandbox("again").Commit(t.Context(), api.CommitRequest{})
	require.NoError(t, err)
	s.sh("again", "echo later > dropped")
	stillThere := s.mark("paused")
	_, err = s.Sandbox("paused").Pause(t.Context())
	require.NoError(t, err)
	s.sh("plain", "echo flushed > work; sync")
	id, token := s.field("sandboxclaim/plain", ".status.id"), s.field("secret/again-sandbox-token", ".data.token")

	require.NoError(t, failing.Kill())
	s.await("sandboxclaim/plain", ".status.phase", "Lost")
	assert.Contains(t, s.field("sandboxclaim/plain", message), failing.Name)
	described, err := s.Sandbox("plain").Get(t.Context())
	require.NoError(t, err)
	assert.Equal(t, api.PhaseLost, described.Phase)
	_, err = s.Sandbox("plain").Exec(t.Context(), api.ExecRequest{Command: "true"})
	requireCode(t, api.CodeSandboxLost, err)

	s.await("sandboxclaim/again", ".status.node", safe)
	s.awaitReady("sandboxclaim/again", "sandboxpool/p")
	assert.Equal(t, "1", s.field("sandboxclaim/again", ".status.repends"))
	assert.NotEqual(t, token, s.field("secret/again-sandbox-token", ".data.token"))
	assert.Equal(t, "kept\ncommitted", s.run("kubectl-mitos", "exec", "again", "--", "sh", "-c", "ls; cat kept"))

	// Leave this sandbox paused. Deleting the namespace must still work, although the sandbox's last commit would need a pod.
	_, err = s.Sandbox("again").Pause(t.Context())
	require.NoError(t, err)

	require.NoError(t, failing.Start(t.Context()))
	s.await("sandboxclaim/paused", ".status.phase", "Paused")
	_, err = s.Sandbox("paused").Resume(t.Context(), api.ResumeRequest{})
	require.NoError(t, err)
	stillThere()
	assert.Equal(t, "Lost "+id, s.field("sandboxclaim/plain", ".status['phase', 'id']"))
	s.requireNoLeak()
	_, err = s.Sandbox("plain").Resume(t.Context(), api.ResumeRequest{DiscardMemory: true})
	require.NoError(t, err)
	s.awaitReady("sandboxclaim/plain")
	assert.Equal(t, "flushed", s.sh("plain", "cat work"), "its disks have outlived the node's reboot")
}
