package snapshot

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vmm"
)

// manifestV1 must open in every later release.
const manifestV1 = `{
  "version": 1,
  "created_at": "2026-12-20T06:00:00Z",
  "platform": {"vmm": "qemu", "format": "7.2", "cpu": "some CPU", "hardware": true},
  "guest": {"kernel": "6.12.0 0123", "agent": "4567", "protocol": 1},
  "shape": {"cpus": 2, "memory_mib": 512, "disk_mib": 8192},
  "delta": true,
  "layers": [1, 4]
}`

func store(t *testing.T, manifest string) string {
	dir := t.TempDir()
	for _, name := range []string{"manifest.json", "devices", "memory", "memory.delta", "root.ext4", "scratch.1", "scratch.4"} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(manifest), 0o600))
	}
	return dir
}

func TestOpen(t *testing.T) {
	dir := store(t, manifestV1)
	s, err := Open(dir)
	require.NoError(t, err)
	assert.Equal(t, vmm.State{Place: vmm.Place{Dir: dir}, Shape: vmm.Shape{CPUs: 2, MemoryMiB: 512, DiskMiB: 8192}, Delta: true, Layers: []vmm.Layer{1, 4}}, s.State)
	assert.Equal(t, Guest{Kernel: "6.12.0 0123", Agent: "4567", Protocol: 1}, s.Guest)

	require.NoError(t, os.Remove(s.Path("scratch.4")))
	_, err = Open(dir)
	assert.ErrorIs(t, err, os.ErrNotExist)
	_, err = Open(store(t, `{"version": 3, "shape": "another"}`))
	assert.ErrorIs(t, err, jsonfile.ErrNewer)
}

func TestAnotherPlatformIsRefused(t *testing.T) {
	s, err := Open(store(t, manifestV1))
	require.NoError(t, err)
	require.NoError(t, s.CheckResumable(vmm.Platform{VMM: "qemu", Format: "7.2", CPU: "some CPU", Hardware: true}))
	for difference, here := range map[string]vmm.Platform{
		"qemu 8.2":    {VMM: "qemu", Format: "8.2", CPU: "some CPU", Hardware: true},
		"other 7.2":   {VMM: "other", Format: "7.2", CPU: "some CPU", Hardware: true},
		"Linux 6.1":   {VMM: "qemu", Format: "7.2", CPU: "some CPU", HostKernel: "6.1", Hardware: true},
		"emulation":   {VMM: "qemu", Format: "7.2", CPU: "some CPU"},
		"another CPU": {VMM: "qemu", Format: "7.2", CPU: "another CPU", Hardware: true},
	} {
		refusal := api.AsError(s.CheckResumable(here))
		assert.Equal(t, api.CodeIncompatibleSnapshot, refusal.Code)
		assert.Contains(t, refusal.Cause, difference)
	}
}
