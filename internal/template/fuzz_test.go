package template

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// FuzzManifest fuzzes the parsing of a pulled template's manifest. The inputs are its metadata and the names of its files.
func FuzzManifest(f *testing.F) {
	const seed = `{"template":{"version":1,"spec":{"image":"shell"},"overlays":1,"image_id":"claimed","resources":{"cpu":2,"memory":"128Mi"},
"defaults":{"interpreter":["sh"],"volumes":[{"name":"a","size":"16Mi","mount_path":"/a","fork_policy":"Clone"}]}},
"snapshot":{"version":1,"shape":{"overlays":1,"volumes_mib":[16]},"layers":[1,100000001]}}`
	const files = "root.ext4 overlay1.ext4 snapshot/memory snapshot/devices snapshot/scratch.1 snapshot/volume1.1"
	manifestOf := func(meta, names string) store.Manifest {
		m := store.Manifest{Meta: []byte(meta), Files: map[string]store.File{}}
		for name := range strings.FieldsSeq(names) {
			m.Files[name] = store.File{}
		}
		return m
	}
	_, _, err := parseManifest(manifestOf(seed, files))
	require.NoError(f, err)
	f.Add(seed, files)
	f.Add(seed, files+" ../other")
	f.Fuzz(func(t *testing.T, meta, names string) {
		m := manifestOf(meta, names)
		r, snap, err := parseManifest(m)
		if err != nil {
			return
		}
		require.Empty(t, r.ImageID)
		require.NotEmpty(t, r.Defaults.Interpreter)
		for _, name := range snap.Files() {
			require.Regexp(t, `^(memory|devices|root\.ext4|overlay[1-6]\.ext4|(scratch|volume[1-6])\.\d+)$`, name)
		}
		if shape, err := r.shape(api.Resources{}); err == nil {
			require.True(t, shape.CPUs >= 1 && shape.CPUs <= 32 && shape.MemoryMiB >= 128 && slices.Max(shape.DiskSizes()) <= 1<<40, "%+v", shape)
		}
	})
}
