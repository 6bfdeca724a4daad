package firecracker

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm/firecracker/releasetest"
)

func TestInstall(t *testing.T) {
	dir, path := t.TempDir(), t.TempDir()
	t.Setenv("PATH", path)
	t.Setenv(PathVariable, "")
	for want, mirror := range map[string]string{
		"not the published one": releasetest.Mirror(t, Release, true),
		"404":                   releasetest.Mirror(t, "v0.1.0", false),
		"refused":               "http://user:hunter2@127.0.0.1:1",
	} {
		t.Setenv(MirrorVariable, mirror)
		err := Install(t.Context(), dir)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "hunter2")
		_, err = Find(t.Context(), dir)
		require.ErrorIs(t, err, fs.ErrNotExist)
	}

	t.Setenv(MirrorVariable, releasetest.Mirror(t, Release, false))
	require.NoError(t, Install(t.Context(), dir))
	installed, err := Find(t.Context(), dir)
	require.NoError(t, err)
	require.Equal(t, strings.TrimPrefix(Release, "v"), installed.Version)
	require.Equal(t, filepath.Join(dir, Release, "jailer"), installed.Jailer)

	put := func(name, version string) {
		require.NoError(t, os.WriteFile(filepath.Join(path, name), []byte("#!/bin/sh\necho "+version), 0o755))
	}
	put("firecracker", "v1.15.0")
	put("jailer", "v1.14.0")
	onPath, err := Find(t.Context(), dir)
	require.NoError(t, err)
	require.Equal(t, Programs{Firecracker: filepath.Join(path, "firecracker"), Version: "1.15.0", SnapshotFormat: "1.15.0", ReportsFreePages: true, savesDevicesFirst: true}, onPath,
		"the PATH wins, and a jailer of another version is not used")

	for version, refusal := range map[string]string{"v1.4.0": "too old", "v1.14.0": "corrupts", "v1.14.1": "corrupts"} {
		put("firecracker", version)
		_, err = Find(t.Context(), dir)
		require.ErrorContains(t, err, refusal)
	}
	for version, reportsFreePages := range map[string]bool{"v1.13.1": false, "v1.14.2": true} {
		put("firecracker", version)
		found, err := Find(t.Context(), dir)
		require.NoError(t, err)
		require.Equal(t, reportsFreePages, found.ReportsFreePages)
	}
}
