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

// sealTime is the modification time, in Unix seconds, that marks a file as sealed. Any write changes it, and so breaks the seal.
const sealTime = 1

// Seal marks a file whose content is known to be correct, so that it need not be read again to be trusted.
func Seal(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(sealTime, 0)) }

// IsSealed reports whether a file has not been written since Seal.
func IsSealed(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.ModTime().Unix() == sealTime
}

// Index maps the name of each file in a folder to the chunks that it consists of. The chunks' content stays in the files.
type Index map[string]store.File

// ReadIndex reads the index that is stored in a folder.
func ReadIndex(dir string) (Index, error) {
	var m store.Manifest
	err := jsonfile.Read(filepath.Join(dir, indexFile), store.Version, &m)
	return m.Files, err
}

// Write stores the index in the folder that it describes, and seals the files that it lists.
func (x Index) Write(dir string) error {
	if err := jsonfile.Write(filepath.Join(dir, indexFile), store.Manifest{Version: store.Version, Files: x}); err != nil {
		return err
	}
	for name := range x {
		if err := Seal(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// WriteIndex indexes the named files of a folder, stores the index there, and seals the files.
func WriteIndex(ctx context.Context, dir string, names ...string) error {
	index := Index{}
	for _, name := range names {
		if err := index.Add(ctx, dir, name); err != nil {
			return err
		}
	}
	return index.Write(dir)
}

// Add reads one file of a folder, and adds its chunks to the index.
func (x Index) Add(ctx context.Context, dir, name string) error {
	file, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return err
	}
	defer file.Close()
	// A read-only disk is written in one pass, so an added file shifts all later data. It needs chunk boundaries that follow content.
	if strings.HasSuffix(name, ".ext4") {
		x[name], err = store.Split(ctx, file, store.Hash)
	} else {
		x[name], err = store.SplitInPlace(ctx, file, store.Hash)
	}
	return err
}

// Damaged returns an error for each file that does not match the index, and seals the files that do match.
// It reads every file if all is set, and otherwise only the files that are not sealed.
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
			// Break the seal, so that nothing trusts another hard link to this file either.
			_ = os.Chtimes(path, time.Time{}, time.Now())
			damaged[name], err = fmt.Errorf("%s: %w", name, err), nil
		}
		if err != nil {
			return nil, err
		}
	}
	return damaged, nil
}
