package engine

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) {
	formats.Record[record](t, "sandbox", recordVersion)
	formats.Record[checkpoint](t, "checkpoint", checkpointVersion)
	formats.Record[poolRecord](t, "pool", poolVersion)
}
