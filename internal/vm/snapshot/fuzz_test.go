package snapshot

import (
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/test/fuzztest"
)

func FuzzManifest(f *testing.F) {
	f.Add(manifestV1)
	for _, fields := range []string{
		`"shape":{"memory_mib":1,"disk_mib":1,"overlays":2,"volumes_mib":[0,16]},"layers":[1,2,100000001],"upper":[{"offset":0,"length":4096}],"encrypted":["devices"]`,
		`"shape":{"disk_mib":-1000},"layers":[1]`, `"layers":[1],"encrypted":["../../other"]`,
	} {
		f.Add(`{"version":1,` + fields + `}`)
	}
	f.Fuzz(func(t *testing.T, manifest string) {
		var s Snapshot
		if jsonfile.Decode([]byte(manifest), Version, &s) != nil || s.Check() != nil {
			return
		}
		for _, name := range append(s.Files(), s.Encrypted...) {
			require.True(t, filepath.IsLocal(name) && !strings.Contains(name, "/"), name)
		}
		for disk, size := range s.Shape.DiskSizes() {
			require.True(t, s.LayersOf(disk)[0].IsFirst() && size >= 0 && size <= maxMiB<<20)
		}
	})
}

// The header comes first, and each table's entries lie at the start of a cluster of their own.
func FuzzDiskLayer(f *testing.F) {
	const clusterBits, cluster, zeroFlag, compressedFlag = 16, 1 << 16, 1, 1 << 62
	header := append([]byte("QFI\xfb"), make([]byte, 44)...)
	header[23] = clusterBits
	binary.BigEndian.PutUint64(header[40:], cluster)
	entries := func(values ...uint64) []byte {
		encoded, _ := binary.Append(nil, binary.BigEndian, values)
		return encoded
	}
	f.Add(header, entries(2*cluster), entries(3*cluster, 0, zeroFlag))
	f.Add(header, entries(2*cluster), entries(1<<50, compressedFlag))
	f.Fuzz(func(t *testing.T, header, tables, table []byte) {
		const size = 4 * cluster
		dir, content := t.TempDir(), make([]byte, size)
		for i, part := range [][]byte{header, tables, table, []byte("data")} {
			copy(content[i*cluster:], part)
		}
		require.NoError(t, os.WriteFile(filepath.Join(dir, "layer"), content, 0o600))
		raw, err := os.Create(filepath.Join(dir, "raw"))
		require.NoError(t, err)
		defer raw.Close()
		for _, unflushed := range []bool{false, true} {
			fuzztest.Within(t, 1<<20, func() { _ = applyLayer(raw, filepath.Join(dir, "layer"), size, unflushed) })
		}
		end, _ := raw.Seek(0, io.SeekEnd)
		require.LessOrEqual(t, end, int64(size), "nothing is written beyond the disk")
	})
}
