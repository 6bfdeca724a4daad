package ram

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
)

func TestADamagedLayerIsRefused(t *testing.T) {
	page := make([]byte, pages.Size)
	for _, content := range [][]byte{
		nil,
		[]byte("\xff\xff\xff\xff\xff\xff\xff\x7f"),
		[]byte("\x00\x00\x00\x00\x00\x00\x00\x00extra"),
		appendTable(nil, []run{{pagesAt(0, 1)[0], 0}}),
		appendTable(page, []run{{pagesAt(256, 1)[0], 0}}),
		appendTable(nil, []run{{pagesAt(1, 2)[0], zeros}, {pagesAt(2, 1)[0], zeros}}),
	} {
		for name, state := range map[string]vmm.State{vmm.DeltaFile: {Delta: true}, vmm.MemoryLayerFile(1): {MemoryLayers: []int{1}}} {
			state.Dir, state.Shape.MemoryMiB = t.TempDir(), 1
			require.NoError(t, sparse.WriteFile(state.Path(vmm.MemoryFile), nil, 1<<20))
			require.NoError(t, os.WriteFile(state.Path(name), content, 0o600))
			_, err := Open(state)
			require.ErrorContains(t, err, name+" is damaged")
		}
	}
}

func FuzzLayer(f *testing.F) {
	page := make([]byte, pages.Size)
	f.Add(appendTable(page, []run{{pagesAt(0, 1)[0], 0}, {pagesAt(4, 2)[0], zeros}}))
	delta, _ := binary.Append(nil, binary.LittleEndian, []int64{1, 0, pages.Size})
	f.Add(append(delta, page...))
	f.Fuzz(func(t *testing.T, file []byte) {
		const memorySize = 1 << 20
		for _, read := range []func(io.ReaderAt, int64, int64) ([]run, error){readTable, readDeltaTable} {
			runs, err := read(bytes.NewReader(file), int64(len(file)), memorySize)
			if err != nil {
				continue
			}
			for _, r := range runs {
				require.True(t, r.Offset >= 0 && r.End() <= memorySize, "a run lies outside the guest")
				require.True(t, r.Position == zeros || r.Position >= 0 && r.Position+r.Length <= int64(len(file)), "a run lies outside the file")
			}
		}
	})
}
