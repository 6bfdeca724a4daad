package cache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/jsonfile"
)

const indexFile = "chunks.json"

// sealTime is the modification time of a file whose content was known to be right. Any write moves it.
const sealTime = 1

// Seal marks a file as right.
func Seal(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(sealTime, 0)) }

// IsSealed reports whether a file has not been written since Seal.
func IsSealed(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.ModTime().Unix() == sealTime
}

// Index tells the chunks that the files of a folder consist of, by name. The chunks themselves stay in the files.
type Index map[string]store.File

// ReadIndex reads a folder's.
func ReadIndex(dir string) (Index, error) {
	var m store.Manifest
	err := jsonfile.Read(filepath.Join(dir, indexFile), store.Version, &m)
	return m.Files, err
}

// Write stores the index in a folder whose files it describes, and seals those.
func (x Index) Write(dir string) error {
	err := jsonfile.Write(filepath.Join(dir, indexFile), store.Manifest{Version: store.Version, Files: x})
	for name := range x {
		err = errors.Join(err, Seal(filepath.Join(dir, name)))
	}
	return err
}

// WriteIndex reads these files of a folder, and gives it their index.
func WriteIndex(ctx context.Context, dir string, names ...string) error {
	index := Index{}
	for _, name := range names {
		if err := index.Add(ctx, dir, name); err != nil {
			return err
		}
	}
	return index.Write(dir)
}

// Add reads one file of a folder.
func (x Index) Add(ctx context.Context, dir, name string) error {
	file, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return err
	}
	defer file.Close()
	// In a filesystem that is written in one go, one more file shifts all that follow it.
	if strings.HasSuffix(name, ".ext4") {
		x[name], err = store.Split(ctx, file, store.Hash)
	} else {
		x[name], err = store.SplitInPlace(ctx, file, store.Hash)
	}
	return err
}

// Damaged says what is wrong with each file that is not as the index has it. It reads those that are not sealed, or with all every one.
func (x Index) Damaged(ctx context.Context, dir string, all bool) (map[string]error, error) {
	damaged := map[string]error{}
	for _, name := range slices.Sorted(maps.Keys(x)) {
		path := filepath.Join(dir, name)
		if !all && IsSealed(path) {
			continue
		}
		file, err := os.Open(path)
		if err == nil {
			err = errors.Join(x[name].Verify(ctx, file), file.Close())
		}
		switch {
		case err == nil:
			err = Seal(path)
		case errors.Is(err, store.ErrCorrupt) || errors.Is(err, fs.ErrNotExist):
			// Whoever else has a link to it must not trust it either.
			_ = os.Chtimes(path, time.Time{}, time.Now())
			damaged[name], err = fmt.Errorf("%s: %w", name, err), nil
		}
		if err != nil {
			return nil, err
		}
	}
	return damaged, nil
}
