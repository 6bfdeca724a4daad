//go:build sdk

package sdk

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/sdkbed"
)

func TestTypeScript(t *testing.T) {
	sdks := sdkbed.Bed(t.TempDir())
	require.NoError(t, sdks.InstallTypeScript(t.Context()))
	sdks.RunTypeScript(t, serve(t))
}
