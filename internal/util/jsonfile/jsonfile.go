// Package jsonfile stores JSON documents that have a format version. Each write replaces a file atomically.
package jsonfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/dirtree"
)

// ErrNewer marks a document from a later release, which must be left as it is.
var ErrNewer = errors.New("written by a newer mitos, so upgrade this one")

// Explain turns ErrNewer into an API error about what. Other errors pass through.
func Explain(err error, what string) error {
	if errors.Is(err, ErrNewer) {
		return api.NewError(api.CodeIncompatibleSnapshot, "cannot open "+what, err.Error(), "Upgrade mitos. What is stored has not been touched.")
	}
	return err
}

// Write replaces the file at path. The change survives a crash of the process, but perhaps not a crash of the host.
func Write(path string, document any) error {
	data, err := json.MarshalIndent(document, "", "  ")
	if err != nil {
		return err
	}
	temp := path + ".new"
	if err := os.WriteFile(temp, append(data, '\n'), 0o600); err != nil {
		_ = os.Remove(temp)
		return err
	}
	return os.Rename(temp, path)
}

// WriteDurably is like Write, but the change also survives a crash of the host.
func WriteDurably(path string, document any) error {
	staged := path + ".staged"
	err := Write(staged, document)
	if err == nil {
		err = dirtree.SyncOne(staged)
	}
	if err == nil {
		err = os.Rename(staged, path)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(staged))
	}
	return dirtree.SyncOne(filepath.Dir(path))
}

// Read fills document from a file whose "version" field lies between 1 and newest.
func Read(path string, newest int, document any) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := Decode(data, newest, document); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Decode is like Read, for a document that is in memory.
func Decode(data []byte, newest int, document any) error {
	var header struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(data, &header); {
	case err != nil:
		return err
	case header.Version < 1:
		return errors.New("no format version")
	case header.Version > newest:
		return fmt.Errorf("format %d was %w", header.Version, ErrNewer)
	}
	return json.Unmarshal(data, document)
}
