package devcluster

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// fake replaces the PATH with scripts of these names, each of which prints its answer. calls returns the command lines that they
// were run with.
func fake(t *testing.T, answers map[string]string) (calls func() string) {
	dir := t.TempDir()
	log := filepath.Join(dir, "calls")
	for program, answer := range answers {
		script := fmt.Appendf(nil, "#!/bin/sh\necho %s \"$@\" >>%q\necho %s\n", program, log, answer)
		require.NoError(t, os.WriteFile(filepath.Join(dir, program), script, 0o700))
	}
	t.Setenv("PATH", dir)
	return func() string { text, _ := os.ReadFile(log); return string(text) }
}

func TestUpInACheckout(t *testing.T) {
	calls := fake(t, map[string]string{"kind": "other", "podman": "", "kubectl": "", "go": ""})
	require.NoError(t, Cluster{Log: io.Discard}.Up(t.Context()))
	assert.Regexp(t, `(?s)kind create cluster --name mitos-dev .*run ./hack/images .*image-archive .*mitos-forkd.tar\n(kubectl --context=kind-mitos-dev [^\n]*\n)+$`, calls())
	assert.NotContains(t, calls(), "restart")
}

func TestUpOnAnExistingClusterOutsideACheckout(t *testing.T) {
	calls := fake(t, map[string]string{"kind": Name, "docker": "", "kubectl": ""})
	t.Chdir(t.TempDir())
	require.NoError(t, Cluster{Log: io.Discard}.Up(t.Context()))
	assert.Regexp(t, `(?s)kind export kubeconfig .*docker-image .*rollout restart .*dev-default\n$`, calls())
}

func TestMissingPrograms(t *testing.T) {
	for missing, present := range map[string]string{"no kind": "docker", "no docker or podman": "kind"} {
		calls := fake(t, map[string]string{present: "", "kubectl": ""})
		err := Cluster{Log: io.Discard}.Up(t.Context())
		require.ErrorContains(t, err, missing)
		assert.Contains(t, api.AsError(err).Remediation, "--skip-cluster-create")
		assert.Empty(t, calls())
	}
}

func TestDownLeavesAloneAClusterThatUpDidNotInstall(t *testing.T) {
	calls := fake(t, map[string]string{"kubectl": "production"})
	require.NoError(t, Cluster{Existing: true, Log: io.Discard}.Down(t.Context()))
	assert.NotContains(t, calls(), "delete")
}
