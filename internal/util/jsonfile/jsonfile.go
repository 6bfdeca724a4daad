// Package jsonfile stores versioned JSON documents, each replaced whole or not at all.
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

// Explain words ErrNewer for a caller of the API. Other errors pass through.
func Explain(err error, what string) error {
	if errors.Is(err, ErrNewer) {
		return api.NewError(api.CodeIncompatibleSnapshot, "cannot open "+what, err.Error(), "Upgrade mitos. What is stored has not been touched.")
	}
	return err
}

// Write replaces the file at path. The change outlives the process but perhaps not the host.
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

// WriteDurably is Write for a document that must also outlive a crash of the host.
func WriteDurably(path string, document any) error {
	staged := path + ".staged"
	if err := errors.Join(Write(staged, document), dirtree.SyncOne(staged)); err != nil {
		return errors.Join(err, os.RemoveAll(staged))
	}
	return errors.Join(os.Rename(staged, path), dirtree.SyncOne(filepath.Dir(path)))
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

// Decode is Read for a document that is in memory.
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
