package bake

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/partial"

	"mitos.run/mitos/internal/storage/home"
)

// cached returns a layer from the user's cache, keyed by recipe. If the layer is not cached yet, it calls write to make it.
func cached(ctx context.Context, recipe string, write func(io.Writer) error) (v1.Layer, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(cache, "mitos-images")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	key := fmt.Sprintf("%.8x", sha256.Sum256([]byte(recipe)))
	lock, err := home.Dir(dir).Lock(ctx, key)
	if err != nil {
		return nil, err
	}
	defer lock.Close()

	content, record := filepath.Join(dir, key+".tar.gz"), filepath.Join(dir, key+".json")
	text, err := os.ReadFile(record)
	if errors.Is(err, fs.ErrNotExist) {
		// The record is written last, so a layer that has a record is complete.
		if text, err = store(content, write); err == nil {
			err = os.WriteFile(record, text, 0o644)
		}
	}
	if err != nil {
		return nil, err
	}
	layer := blob{open: func() (io.ReadCloser, error) { return os.Open(content) }}
	if err := json.Unmarshal(text, &layer.sums); err != nil {
		return nil, fmt.Errorf("%s is damaged; delete it: %w", record, err)
	}
	return partial.CompressedToLayer(layer)
}

func store(path string, write func(io.Writer) error) (record []byte, err error) {
	out, err := os.Create(path)
	if err != nil {
		return nil, err
	}
	sums, err := compress(out, write)
	if err == nil {
		err = out.Sync()
	}
	if err = errors.Join(err, out.Close()); err != nil {
		return nil, err
	}
	return json.Marshal(sums)
}
