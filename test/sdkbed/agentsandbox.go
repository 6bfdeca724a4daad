package sdkbed

import (
	"context"
	"testing"
)

const agentSandboxClient = "k8s-agent-sandbox[async]==1.0.11"

// InstallAgentSandbox installs the official client of kubernetes-sigs/agent-sandbox, and our scenarios for it.
func (b Bed) InstallAgentSandbox(ctx context.Context) error {
	in := b.begin(ctx, "agent-sandbox")
	in.run(in.dir, "python3", "-m", "venv", "venv")
	in.run(in.dir, b.python("agent-sandbox"), "-m", "pip", "install", "--no-compile", agentSandboxClient)
	in.run(in.dir, "cp", in.source("test/cluster/agent_sandbox_scenarios.py"), ".")
	return in.err
}

// RunAgentSandbox runs the scenarios that InstallAgentSandbox installed. The target needs both a kubeconfig and a URL with a key.
// Call it only in a network with no route to the outside.
func (b Bed) RunAgentSandbox(t *testing.T, target Target, args ...string) {
	t.Helper()
	t.Log(run(t, t.TempDir(), target, b.python("agent-sandbox"), append([]string{b.path("agent-sandbox", "agent_sandbox_scenarios.py")}, args...)...))
}
