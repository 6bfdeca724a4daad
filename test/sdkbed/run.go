package sdkbed

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// mcpScenarios lists the scenarios in mcp_scenarios.py.
// A scenario is skipped if the target leaves out the SDK scenario that skipWith names.
var mcpScenarios = []struct{ name, skipWith string }{
	{name: "every_tool_over_stdio"},
	{name: "http_clients_are_apart"},
	{name: "http_guards"},
	{name: "wrong_token", skipWith: "token_order"},
	{name: "http_session_times_out"},
	{name: "client_goes_during_a_create"},
	{name: "signal_ends_sandboxes"},
	{name: "kill_leaves_sandboxes_to_expire"},
	{name: "daemon_starts_on_first_use", skipWith: "local_daemon"},
	{name: "operator_allows_hosts"},
	{name: "workspaces_outlive_sessions"},
}

// RunPython runs the Python suite, sync and async. The flags are pytest's, such as "-k", "test_fork".
func (b Bed) RunPython(t *testing.T, target Target, flags ...string) {
	t.Helper()
	args := append([]string{"-B", "-m", "pytest", "-p", "no:cacheprovider", "-ra", b.path("python", "tests")}, flags...)
	t.Log(run(t, t.TempDir(), target, b.python("python"), args...))
}

// RunTypeScript runs the TypeScript suite. The flags are node's, such as "--test-name-pattern=^fork$".
func (b Bed) RunTypeScript(t *testing.T, target Target, flags ...string) {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(b.Project(), "build", "*.test.js"))
	require.NoError(t, err)
	require.NotEmpty(t, files, "the TypeScript SDK is not installed in %s", b)
	t.Log(run(t, b.Project(), target, "node", slices.Concat([]string{"--test", "--test-reporter=spec"}, flags, files)...))
}

// RunMCP drives mitos-mcp with the official Python client. It runs a subtest for each named scenario, or by default for all.
// The target's org or namespace must hold no sandbox, checkpoint or workspace, and have no other user meanwhile.
func (b Bed) RunMCP(t *testing.T, target Target, only ...string) {
	t.Helper()
	dir := t.TempDir()
	for _, scenario := range mcpScenarios {
		if only != nil && !slices.Contains(only, scenario.name) {
			continue
		}
		t.Run(scenario.name, func(t *testing.T) {
			if slices.Contains(target.Without, scenario.skipWith) {
				t.Skipf("left out with %s", scenario.skipWith)
			}
			run(t, dir, target, b.python("mcp"), b.path("mcp", "mcp_scenarios.py"), scenario.name)
		})
	}
}

// Mounts lists the folders of this machine that the suites need: the bed, Python, Node and their libraries.
func (b Bed) Mounts(t *testing.T) []string {
	t.Helper()
	python := run(t, "", Target{}, b.python("python"), "-c", "import sys; print(sys.base_prefix)")
	node := run(t, "", Target{}, "node", "-p", "path.resolve(process.execPath, '../..')")
	folders := []string{string(b), strings.TrimSpace(python), strings.TrimSpace(node), "/usr", "/lib", "/lib64"}
	slices.Sort(folders)
	return slices.Compact(folders)
}

func run(t *testing.T, dir string, target Target, program string, args ...string) string {
	t.Helper()
	cmd := target.command(t.Context(), dir, append([]string{program}, args...)...)
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s\n%s", cmd, output)
	return string(output)
}
