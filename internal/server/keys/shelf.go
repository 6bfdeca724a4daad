package keys

import (
	"encoding/json"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/util/jsonfile"
)

// Shelf keeps the records of keys.
type Shelf interface {
	// Load returns them all.
	Load() ([][]byte, error)
	// Save replaces one, or adds it, durably.
	Save(id string, record []byte) error
}

// Folder is a Shelf of files.
type Folder string

// Load implements Shelf. A file that cannot be read gives an empty record.
func (f Folder) Load() (records [][]byte, _ error) {
	entries, err := os.ReadDir(string(f))
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".json" {
			record, _ := os.ReadFile(filepath.Join(string(f), entry.Name()))
			records = append(records, record)
		}
	}
	return records, err
}

// Save implements Shelf.
func (f Folder) Save(id string, record []byte) error {
	return jsonfile.WriteDurably(filepath.Join(string(f), id+".json"), json.RawMessage(record))
}
