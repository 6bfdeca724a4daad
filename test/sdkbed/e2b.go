package sdkbed

import (
	"context"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// InstallE2B installs E2B's official SDKs, and our tests of them. docs/compatibility.md names the versions too.
func (b Bed) InstallE2B(ctx context.Context) error {
	in := b.begin(ctx, "e2b")
	in.run(in.dir, "python3", "-m", "venv", "venv")
	in.run(in.dir, b.python("e2b"), "-m", "pip", "install", "e2b==2.68.0", "e2b-code-interpreter==2.11.15", "pytest")
	in.run(in.dir, "npm", "install", "--prefix", ".", "--prefer-offline", "--no-audit", "e2b@2.62.1", "@e2b/code-interpreter@2.9.1")
	in.run(in.dir, "sh", "-c", `node=$("$0") && ln -s "$node" node`, in.source("hack/node-22.sh"))
	in.run(in.dir, "cp", "-R", in.source("test/sdk/e2b")+"/.", ".")
	return in.err
}

// E2B runs E2B's SDKs against a server.
// Their defaults point at public hosts, so they must run in a network with no route to the outside.
type E2B struct {
	Bed         Bed
	URL, APIKey string
	// Enter is a command that runs its arguments in that network. It is empty if this process is already in the network.
	Enter []string
}

// RunPython runs the tests of E2B's Python SDKs. The flags are pytest's.
func (e E2B) RunPython(t *testing.T, flags ...string) {
	t.Helper()
	e.run(t, append([]string{e.Bed.python("e2b"), "-B", "-m", "pytest", "-p", "no:cacheprovider", "-ra", "--durations=5", "test_e2b.py"}, flags...))
}

// RunJavaScript runs the tests of E2B's JavaScript SDKs. The flags are node's.
func (e E2B) RunJavaScript(t *testing.T, flags ...string) {
	t.Helper()
	e.run(t, slices.Concat([]string{e.Bed.path("e2b", "node"), "--test", "--test-reporter=spec"}, flags, []string{"e2b.test.mjs"}))
}

func (e E2B) run(t *testing.T, argv []string) {
	t.Helper()
	_, port, err := net.SplitHostPort(strings.TrimPrefix(e.URL, "http://"))
	require.NoError(t, err)
	argv = slices.Concat(e.Enter, argv)
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = e.Bed.path("e2b"), []string{
		"PATH=" + os.Getenv("PATH"), "TMPDIR=" + t.TempDir(),
		"E2B_API_URL=" + e.URL, "E2B_SANDBOX_URL=" + e.URL, "E2B_DOMAIN=localhost:" + port, "E2B_API_KEY=" + e.APIKey,
	}
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s\n%s", cmd, output)
	t.Log(string(output))
}
