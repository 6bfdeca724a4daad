package qemu

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestFirmwareIsLookedForBesideQEMUFirst(t *testing.T) {
	assert.Equal(t, []string{"/opt/qemu/share/qemu", "/usr/share/qemu"}, firmwareFolders("/opt/qemu/bin/qemu-system-x86_64"))
	assert.Equal(t, []string{"/usr/share/qemu"}, firmwareFolders("/usr/bin/qemu-system-x86_64"))
}

func TestFirmwareMustBeQboot(t *testing.T) {
	first, second := t.TempDir(), t.TempDir()
	folders := []string{first, second}
	require.NoError(t, os.WriteFile(filepath.Join(first, "bios-microvm.bin"), []byte("SeaBIOS"), 0o644))
	_, err := findFirmware(folders)
	require.True(t, api.HasCode(err, api.CodeSetupFailed), err)
	assert.Contains(t, api.AsError(err).Cause, first+" or "+second)
	assert.Contains(t, api.AsError(err).Remediation, "qemu-system-data")

	for _, folder := range []string{second, first} {
		qboot := filepath.Join(folder, "qboot.rom")
		require.NoError(t, os.WriteFile(qboot, []byte("qboot"), 0o644))
		found, err := findFirmware(folders)
		require.NoError(t, err)
		assert.Equal(t, qboot, found)
	}
}
