package keys

import (
	"encoding/json"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/util/jsonfile"
)

// Backend is where the records of keys are stored. A daemon uses a Folder, and a cluster's gateway uses Kubernetes Secrets.
type Backend interface {
	// Load returns every record.
	Load() ([][]byte, error)
	// Save adds or replaces the record with this id. It returns once the record would survive a crash.
	Save(id string, record []byte) error
}

// Folder is a Backend with one file for each record.
type Folder string

// Load implements Backend. A file that cannot be read gives an empty record.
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

// Save implements Backend.
func (f Folder) Save(id string, record []byte) error {
	return jsonfile.WriteDurably(filepath.Join(string(f), id+".json"), json.RawMessage(record))
}
