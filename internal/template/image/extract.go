package image

import (
	"context"
	"fmt"
	"io"
	"os"
	"path"
)

// ReadFile returns the content of one regular file of a layered image. It may put temporary files in the folder work.
func (i *Image) ReadFile(ctx context.Context, work, name string) ([]byte, error) {
	f, err := applyLayers(ctx, newTree(), i.layers, work)
	if err != nil {
		return nil, err
	}
	defer f.spool.Close()
	folder, err := f.folder(path.Dir(name), false)
	if err != nil || folder.children[path.Base(name)] == nil {
		return nil, fmt.Errorf("%s: %w", name, os.ErrNotExist)
	}
	file := folder.children[path.Base(name)]
	return io.ReadAll(io.NewSectionReader(f.spool, file.offset, file.header.Size))
}
