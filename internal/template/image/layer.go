package image

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"context"
	"errors"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"

	"mitos.run/mitos/internal/storage/store"
)

const (
	blobFile = "blob"
	// maxWindow is the largest window that the zstd program accepts by default.
	maxWindow = 128 << 20
)

// openLayer returns a layer's uncompressed stream. It pulls the layer only if the store has no intact copy.
func (r Registries) openLayer(ctx context.Context, layer v1.Layer) (io.ReadCloser, error) {
	digest, err := layer.Digest()
	if err != nil || r.Layers == nil {
		return layer.Uncompressed()
	}
	name, writer := store.Cached("layers", store.SumOf(digest)), r.Layers.NewWriter(ctx)
	m, err := writer.Use(name)
	if err == nil {
		err = r.Layers.Verify(ctx, m.IDs())
	}
	if err != nil {
		err = Retry(ctx, func() error {
			// The reader checks the layer's digest when it reaches the end.
			pulled, err := layer.Compressed()
			if err != nil {
				return err
			}
			defer pulled.Close()
			blob, err := writer.AddStream(io.LimitReader(pulled, maxBytes))
			if err != nil {
				return err
			}
			m.Files = map[string]store.File{blobFile: blob}
			return writer.Commit(name, m)
		})
	}
	if err != nil {
		writer.Close()
		return nil, err
	}
	blob := r.Layers.Open(ctx, m.Files[blobFile])
	plain, err := Decompress(blob)
	stream := readCloser{plain, func() error { defer writer.Close(); return blob.Close() }}
	if err != nil {
		return nil, errors.Join(err, stream.Close())
	}
	return stream, nil
}

type readCloser struct {
	io.Reader
	close func() error
}

func (c readCloser) Close() error { return c.close() }

// Decompress unpacks a gzip, zstd, xz or bzip2 stream. Data in any other format is passed through unchanged.
func Decompress(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	switch start, _ := buffered.Peek(6); {
	case bytes.HasPrefix(start, []byte("\x1f\x8b\x08")):
		return gzip.NewReader(buffered)
	case bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")):
		// With a concurrency of one, the decoder starts no goroutine, and so need not be closed.
		return zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	case bytes.HasPrefix(start, []byte("\xfd7zXZ\x00")):
		return xz.NewReader(buffered, 0)
	case len(start) == 6 && bytes.HasPrefix(start, []byte("BZh")) && bytes.HasSuffix(start, []byte("1A")):
		return bzip2.NewReader(buffered), nil
	}
	return buffered, nil
}
