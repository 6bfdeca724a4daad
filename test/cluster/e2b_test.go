//go:build cluster

package cluster

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/sdkbed"
)

// This test leaves out the scenarios that build more templates, because each build takes minutes under emulation.
func TestE2BThroughTheGateway(t *testing.T) {
	s := newSpace(t, emulating)
	output, err := s.try("", "get", "--raw", api.GatewayPath(s.name)+"/v2/sandboxes")
	require.Error(t, err, "RBAC opens none of E2B's routes: %s", output)
	require.Regexp(t, "(?i)unauthorized|credentials|logged in", output)

	key, err := s.CreateKey(t.Context(), api.KeyRequest{Format: api.KeyFormatE2B})
	require.NoError(t, err)
	sdkbed.E2B{Bed: sdks(cluster.Bed), URL: s.gateway(), APIKey: key.Token}.RunPython(t, "-k", "not template_builds and not code_interpreter")
}
