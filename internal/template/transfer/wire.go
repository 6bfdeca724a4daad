package transfer

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
)

// This file has the wire format between nodes. A list of IDs is their bytes, concatenated.
// A chunk is a frame followed by the chunk's compressed content.

// frame is the header of a chunk on the wire.
type frame struct {
	ID     store.ID
	Length uint32
}

func encodeIDs(ids []store.ID) (encoded []byte) {
	for _, id := range ids {
		encoded = append(encoded, id[:]...)
	}
	return encoded
}

func readIDs(r io.Reader) (ids []store.ID, _ error) {
	encoded, err := io.ReadAll(io.LimitReader(r, backend.MaxObject))
	for ; len(encoded) >= len(store.ID{}); encoded = encoded[len(store.ID{}):] {
		ids = append(ids, store.ID(encoded))
	}
	return ids, err
}

func writeChunks(ctx context.Context, w io.Writer, ids []store.ID, read Reader) error {
	var mu sync.Mutex
	buffered := bufio.NewWriterSize(w, 256<<10)
	err := store.Each(ctx, ids, func(ctx context.Context, id store.ID) error {
		compressed, err := read(ctx, id)
		if err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		_ = binary.Write(buffered, binary.LittleEndian, frame{id, uint32(len(compressed))}) // the next write returns the same error
		_, err = buffered.Write(compressed)
		return err
	})
	if err != nil {
		return err
	}
	return buffered.Flush()
}

func readChunks(r io.Reader, got Sink) error {
	for buffered := bufio.NewReaderSize(r, 256<<10); ; {
		var next frame
		if err := binary.Read(buffered, binary.LittleEndian, &next); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if next.Length > store.MaxCompressed {
			return errors.New("a chunk is too large")
		}
		compressed := make([]byte, next.Length)
		if _, err := io.ReadFull(buffered, compressed); err != nil {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		if err := got(next.ID, compressed); err != nil {
			return err
		}
	}
}
