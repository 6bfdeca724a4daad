package api

import "fmt"

const (
	maxMetadataKeys  = 128
	maxMetadataBytes = 32 << 10
)

// Metadata is a caller's own notes on a sandbox or a checkpoint. It is stored and shown unencrypted, and never reaches the guest.
type Metadata map[string]string

// Check returns an error if a key is empty, or if the metadata is too large to store.
func (m Metadata) Check() error {
	size := 0
	for key, value := range m {
		if key == "" {
			return Invalid("metadata", "a key is empty", "Give each value a name.")
		}
		size += len(key) + len(value)
	}
	if len(m) > maxMetadataKeys || size > maxMetadataBytes {
		return Invalid("metadata", fmt.Sprintf("it has over %d keys, or over %d KiB", maxMetadataKeys, maxMetadataBytes>>10), "Keep large data in a file.")
	}
	return nil
}

// MetadataRequest changes some keys of a sandbox's metadata. A nil value removes its key.
type MetadataRequest struct {
	Metadata map[string]*string `json:"metadata"`
}
