package transfer

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/test/fuzztest"
)

func FuzzChunkStream(f *testing.F) {
	whole, _ := binary.Append(nil, binary.LittleEndian, frame{store.ID{1}, 3})
	f.Add(slices.Concat(whole, []byte("abc"), whole, []byte("def")))
	f.Add(bytes.Repeat([]byte{0xff}, 40))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var again []byte
		var err error
		fuzztest.Within(t, 2*store.MaxCompressed+10*len(stream), func() {
			err = readChunks(bytes.NewReader(stream), func(id store.ID, compressed []byte) error {
				again, _ = binary.Append(again, binary.LittleEndian, frame{id, uint32(len(compressed))})
				again = append(again, compressed...)
				return nil
			})
		})
		require.True(t, bytes.HasPrefix(stream, again))
		require.Equal(t, len(again) == len(stream), err == nil, "only a whole stream is a success")
	})
}
