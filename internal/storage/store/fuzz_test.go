package store_test

import (
	"bytes"
	"encoding/binary"
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/test/fuzztest"
)

func FuzzManifest(f *testing.F) {
	id := store.Sum([]byte("a")).String()
	for _, seed := range []string{
		`{"version":1,"meta":{"a":[1]},"partial":true,"files":{"a":{"size":9,"index":true,"chunks":[{"id":"ID","offset":1,"length":1},{"id":"ID","offset":4,"length":1}]}}}`,
		`{"version":1,"files":{"a":{"size":9223372036854775807,"chunks":[{"id":"ID","offset":9223372036854775807,"length":1},{"id":"ID","offset":-5,"length":1}]}}}`,
		`{"version":1,"files":{"a":{"size":-1},"b":null}}`,
	} {
		f.Add([]byte(strings.ReplaceAll(seed, "ID", id)))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		m, err := store.DecodeManifest(store.Compress(text))
		if err != nil {
			return
		}
		for _, file := range m.Files {
			end := int64(0)
			for _, ref := range file.Chunks {
				require.True(t, end <= ref.Offset && ref.Offset < ref.End() && ref.Length <= store.MaxChunk, "%+v", ref)
				end = ref.End()
			}
			require.LessOrEqual(t, end, file.Size)
		}
		encoded, err := m.Encode()
		require.NoError(t, err)
		again, err := store.DecodeManifest(encoded)
		require.NoError(t, err)
		m.Version = store.Version
		require.Equal(t, store.SumOf(m), store.SumOf(again))
	})
}

func FuzzChunk(f *testing.F) {
	for _, content := range [][]byte{[]byte("a"), bytes.Repeat([]byte("some text, "), 100), make([]byte, store.MaxChunk+1)} {
		f.Add(store.Compress(content))
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		var content []byte
		var err error
		fuzztest.Within(t, 8*store.MaxChunk, func() { content, err = store.Expand(stored, store.MaxChunk) })
		if err != nil {
			require.ErrorIs(t, err, store.ErrCorrupt)
			return
		}
		require.LessOrEqual(t, len(content), store.MaxChunk)
		again, err := store.Decompress(store.Sum(content), store.Compress(content))
		require.NoError(t, err)
		require.True(t, bytes.Equal(content, again))
	})
}

func TestTheSizeThatAFrameStatesIsNotTrusted(t *testing.T) {
	for _, size := range []uint64{backend.MaxObject, backend.MaxObject + 1, math.MaxUint64} {
		frame := append(binary.LittleEndian.AppendUint64([]byte("\x28\xb5\x2f\xfd\xc0\x00"), size), 1, 0, 0)
		fuzztest.Within(t, 64<<10, func() {
			_, err := store.DecodeManifest(frame)
			require.ErrorIs(t, err, store.ErrCorrupt)
		})
	}
}

func TestADenseManifestIsRefusedBeforeItIsDecoded(t *testing.T) {
	const count = 400_000
	for _, text := range []string{
		`{"version":1,"files":{"a":{"chunks":[` + strings.Repeat("{},", count) + `{}]}}}`,
		`{"version":1,"files":{"a":{"chunks":[` + strings.Repeat("0,", count) + `0]}}}`,
		`{"version":1,"files":{` + strings.Repeat(`"a":null,`, count) + `"b":null}}`,
		`{"version":1,"meta":` + strings.Repeat("[", count),
	} {
		encoded := store.Compress([]byte(text))
		fuzztest.Within(t, len(text)+4<<20, func() {
			_, err := store.DecodeManifest(encoded)
			require.ErrorContains(t, err, "too many entries")
		})
	}
}
