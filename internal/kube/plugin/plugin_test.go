package plugin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/cli"
	"mitos.run/mitos/internal/cli/usage"
	"mitos.run/mitos/test/kubemock"
)

// sandbox returns a ready Sandbox in the namespace "team", made from a pool or from a parent.
func sandbox(name, pool, parent string) v1alpha1.Sandbox {
	s := v1alpha1.Sandbox{
		ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: name, CreationTimestamp: metav1.NewTime(time.Now().Add(-5 * time.Hour))},
		Status:     v1alpha1.SandboxStatus{Phase: "Ready", ID: "id-" + name, Node: "n1", Parent: parent},
	}
	if pool != "" {
		s.Spec.Source.PoolRef = &v1alpha1.Reference{Name: pool}
	}
	return s
}

func serve(t *testing.T, sandboxes ...v1alpha1.Sandbox) *kubemock.Server {
	cluster := kubemock.Start(t)
	t.Setenv("MITOS_URL", "local") // the plugin must ignore this
	var team v1alpha1.SandboxList
	for _, s := range sandboxes {
		cluster.Reply(sandboxesPath(s.Namespace)+"/"+s.Name, http.StatusOK, s)
		if s.Namespace == "team" {
			team.Items = append(team.Items, s)
		}
	}
	cluster.Reply(sandboxesPath("team"), http.StatusOK, team)
	cluster.Reply(sandboxesPath(""), http.StatusOK, v1alpha1.SandboxList{Items: sandboxes})
	return cluster
}

func serveFamily(t *testing.T) *kubemock.Server {
	pending, otherNamespace := sandbox("waits", "", ""), sandbox("far", "", "root")
	pending.Status, pending.Spec.Source.FromSandbox = v1alpha1.SandboxStatus{}, &v1alpha1.Reference{Name: "b"}
	otherNamespace.Namespace = "other"
	return serve(t, sandbox("root", "py", ""), sandbox("b", "", "root"), sandbox("a1", "", "a"), sandbox("a", "", "root"),
		sandbox("orphan", "", "gone"), sandbox("alone", "sh", ""), pending, otherNamespace)
}

func run(t *testing.T, line string) (string, error) {
	var out strings.Builder
	root := newRoot("mitos")
	root.SetArgs(strings.Fields(line))
	root.SetOut(&out)
	root.SetErr(&out)
	err := usage.Execute(t.Context(), root)
	return "\n" + out.String(), err
}

func prints(t *testing.T, line, expected string) {
	t.Helper()
	out, err := run(t, line)
	require.NoError(t, err)
	assert.Equal(t, expected, out)
}

func TestTree(t *testing.T) {
	serveFamily(t)
	prints(t, "tree", `
NAME            PHASE     POOL   NODE   AGE
alone           Ready     sh     n1     5h
orphan          Ready     -      n1     5h
root            Ready     py     n1     5h
├── a           Ready     py     n1     5h
│   └── a1      Ready     py     n1     5h
└── b           Ready     py     n1     5h
    └── waits   Pending   py     -      5h
`)
	prints(t, "tree --pool sh", `
NAME    PHASE   POOL   NODE   AGE
alone   Ready   sh     n1     5h
`)
}

func TestTreeHasNoLoopWhenNamesAreReused(t *testing.T) {
	serve(t, sandbox("a", "", "b"), sandbox("b", "", "a"), sandbox("c", "", "c"))
	prints(t, "tree", `
NAME    PHASE   POOL   NODE   AGE
b       Ready   -      n1     5h
└── a   Ready   -      n1     5h
c       Ready   -      n1     5h
`)
}

func TestLsKeepsNamespacesApart(t *testing.T) {
	otherNamespace := sandbox("far", "", "root")
	otherNamespace.Namespace = "other"
	serve(t, sandbox("root", "py", ""), sandbox("a", "", "root"), otherNamespace)
	prints(t, "-A ls", `
NAMESPACE   NAME   PHASE   POOL   PARENT   NODE   HUSK   ISOLATION   AGE
other       far    Ready   -      root     n1     -      -           5h
team        a      Ready   py     root     n1     -      -           5h
team        root   Ready   py     -        n1     -      -           5h
`)
}

func TestPs(t *testing.T) {
	serveFamily(t)
	prints(t, "ps", `
NAME     PARENT   PHASE     NODE   FORKS   AGE
a        root     Ready     n1     1       5h
a1       a        Ready     n1     0       5h
b        root     Ready     n1     1       5h
orphan   gone     Ready     n1     0       5h
waits    b        Pending   -      0       5h
`)
	prints(t, "ps a", `
NAME   PARENT   PHASE   NODE   FORKS   AGE
a1     a        Ready   n1     0       5h
`)
	_, err := run(t, "ps typo")
	assert.True(t, api.HasCode(err, api.CodeNotFound), "%v", err)
}

func TestTopShowsADashForMissingUsage(t *testing.T) {
	cluster := serve(t, sandbox("a", "py", ""), sandbox("b", "py", ""))
	out, err := run(t, "top")
	require.NoError(t, err)
	assert.Regexp(t, `(?s)no figures.*\na +Ready +n1 +- +- +-\n`, out)

	cluster.Reply(api.GatewayPath("team")+"/v1/metering", http.StatusOK, api.Metering{Sandboxes: []api.SandboxUsage{
		{ID: "id-a", Usage: api.Usage{UniqueMemoryBytes: 12 << 20, SharedMemoryBytes: 512 << 20, UniqueDiskBytes: 4096}},
	}})
	prints(t, "top", `
NAME   PHASE   NODE   UNIQUE-MEM   SHARED-MEM   UNIQUE-DISK
a      Ready   n1     12Mi         512Mi        4Ki
b      Ready   n1     -            -            -
`)
}

func TestLogs(t *testing.T) {
	inHusk := sandbox("a", "py", "")
	inHusk.Status.Husk = "pod"
	cluster := serve(t, inHusk)
	cluster.HandleFunc(api.GatewayPath("team")+"/v1/sandboxes/id-a/logs", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "booted\x1b") })
	out, err := run(t, "logs a")
	require.NoError(t, err)
	assert.Regexp(t, `(?s)left out.*booted`, out)

	cluster.HandleFunc("/api/v1/namespaces/team/pods/pod/log", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "started") })
	prints(t, "logs a", "\n==> husk pod <==\nstarted\n==> guest console <==\nbooted\ufffd\n")
}

func TestExecSendsTheTokenAndReturnsTheCode(t *testing.T) {
	cluster := serveFamily(t)
	cluster.Reply("/api/v1/namespaces/other/secrets/far-sandbox-token", http.StatusOK, map[string]any{"data": map[string][]byte{"token": []byte("its-own")}})
	cluster.HandleFunc("POST "+api.GatewayPath("other")+"/v1/sandboxes/id-far/exec/stream", func(w http.ResponseWriter, r *http.Request) {
		var request api.StreamRequest
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&request))
		assert.Equal(t, []string{"ls", "-n"}, request.Argv)
		assert.Equal(t, "its-own", r.Header.Get(api.TokenHeader))
		assert.NoError(t, json.NewEncoder(w).Encode(api.Event{Type: api.EventExit, Exit: &api.Exit{ExitCode: 42}}))
	})
	for _, line := range []string{"exec far -n other -- ls -n", "-n other exec far -- ls -n"} {
		root := newRoot("mitos")
		root.SetArgs(strings.Fields(line))
		assert.Equal(t, 42, cli.Execute(root))
	}
	for line, code := range map[string]api.Code{
		"exec typo -- true": api.CodeNotFound, "exec a -- true": api.CodeNotFound, "exec waits -- true": api.CodeConflict,
		"exec -A a -- true": api.CodeInvalidInput, "exec ../a -- true": api.CodeInvalidInput, "exec a --": api.CodeInvalidInput,
	} {
		_, err := run(t, line)
		assert.True(t, api.HasCode(err, code), "%s: %v", line, err)
	}
}
