package snapshot

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) {
	formats.Record[Snapshot](t, "snapshot", Version)
}
