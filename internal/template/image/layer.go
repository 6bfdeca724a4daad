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
	// maxWindow is the most that the zstd program takes, unless it is told otherwise.
	maxWindow = 128 << 20
)

// openLayer pulls a layer only if the store does not hold it whole.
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
			// It checks the digest as it ends.
			pulled, err := layer.Compressed()
			if err != nil {
				return err
			}
			defer pulled.Close()
			blob, err := writer.AddStream(io.LimitReader(pulled, maxBytes))
			if m.Files = map[string]store.File{blobFile: blob}; err != nil {
				return err
			}
			return writer.Commit(name, m)
		})
	}
	if err != nil {
		writer.Close()
		return nil, err
	}
	blob := r.Layers.Open(ctx, m.Files[blobFile])
	plain, err := Decompress(blob)
	stream := closing{plain, func() error { defer writer.Close(); return blob.Close() }}
	if err != nil {
		return nil, errors.Join(err, stream.Close())
	}
	return stream, nil
}

type closing struct {
	io.Reader
	close func() error
}

func (c closing) Close() error { return c.close() }

// Decompress undoes gzip, zstd, xz or bzip2. Anything else passes as it is.
func Decompress(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	switch start, _ := buffered.Peek(6); {
	case bytes.HasPrefix(start, []byte("\x1f\x8b\x08")):
		return gzip.NewReader(buffered)
	case bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")):
		// With one decoder it starts no goroutine, and so needs no closing.
		return zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	case bytes.HasPrefix(start, []byte("\xfd7zXZ\x00")):
		return xz.NewReader(buffered, 0)
	case len(start) == 6 && bytes.HasPrefix(start, []byte("BZh")) && bytes.HasSuffix(start, []byte("1A")):
		return bzip2.NewReader(buffered), nil
	}
	return buffered, nil
}
