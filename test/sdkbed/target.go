package sdkbed

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// NeedSingleNode lists the scenarios that a cluster must leave out. They need a local daemon, a server with a store,
// or a key that may issue other keys.
var NeedSingleNode = []string{"local_daemon", "template_store", "keys"}

// NeedURL lists the scenarios that a target must leave out if it has only a kubeconfig or a pod.
// "preview" stands for the part of the scenario "ports" that uses a preview URL.
var NeedURL = append([]string{"token_order", "retry", "lost_connection", "preview"}, NeedSingleNode...)

// Target is the server that a suite runs against.
type Target struct {
	// URL must begin with http://. APIKey needs the scopes sandboxes, templates and private-network.
	// The scenario "keys" also needs the scope keys.
	URL, APIKey string
	// Kubeconfig is a file's path. It is used instead of URL and APIKey.
	Kubeconfig string
	// Pod is a command that runs its arguments in a pod. The pod's service account is then used instead of the fields above.
	// The pod needs a shell. Bin and the bed's Mounts must be mounted at the same paths as on this machine.
	Pod []string
	// Host is an address of this machine that the server can reach. By default it is 127.0.0.1.
	Host string
	// Without names the scenarios of sdk/scenarios.json that are left out. They are reported as skipped.
	Without []string
	// Bin is the folder that holds mitos and mitos-mcp.
	Bin string
	// Env is the suites' base environment, by default this process's. The scenario local_daemon needs the environment
	// of a testbed command whose MITOS_HOME has no daemon running.
	Env []string
}

// Environ returns the environment for a program that must use the target and no other server.
func (t Target) Environ() []string {
	env := slices.Clone(t.Env)
	if env == nil {
		env = os.Environ()
	}
	return slices.Concat(env, t.forSuites(), []string{
		"MITOS_URL=" + t.URL, "MITOS_API_KEY=" + t.APIKey, "KUBECONFIG=" + cmp.Or(t.Kubeconfig, os.DevNull), "KUBERNETES_SERVICE_HOST=",
		"MITOS_TEST_KUBECONFIG=" + t.Kubeconfig, "no_proxy=*",
	})
}

func (t Target) forSuites() []string {
	return []string{"MITOS_TEST_HOST=" + t.Host, "MITOS_TEST_WITHOUT=" + strings.Join(t.Without, ","), "PATH=" + t.Bin + ":" + os.Getenv("PATH")}
}

// command returns a command that runs in dir, on this machine or in the target's pod. In a pod, it creates dir first.
func (t Target) command(ctx context.Context, dir string, argv ...string) *exec.Cmd {
	if t.Pod != nil {
		enter := []string{"sh", "-c", `mkdir -p "$0" && cd "$0" && exec env MITOS_TEST_IN_POD=1 "$@"`, dir}
		return exec.CommandContext(ctx, t.Pod[0], slices.Concat(t.Pod[1:], enter, t.forSuites(), argv)...)
	}
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = dir, t.Environ()
	return cmd
}
