// Package dirtree syncs, replaces, links and measures folders of stored files.
package dirtree

import (
	"io/fs"
	"os"
	"path/filepath"
)

// Sync writes everything below root to disk.
func Sync(root string) error {
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return SyncOne(path)
	})
}

// SyncOne writes one file, or the entries of one folder, to disk.
func SyncOne(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}
