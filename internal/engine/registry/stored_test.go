package registry

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) { formats.Record[Record](t, "sandbox", recordVersion) }

func TestAnEarlierReleasesMarkForEndingIsRead(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, RecordFile), []byte(`{"version": 1, "id": "sb-a", "workspace": {"name": "w", "doomed": true}}`), 0o600))
	record, err := Files{}.Read(dir)
	require.NoError(t, err)
	require.True(t, record.EndsAtRestart)
	require.Equal(t, Binding{Name: "w"}, record.Workspace)
}
