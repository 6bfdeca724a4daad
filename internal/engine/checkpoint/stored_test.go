package checkpoint

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) { formats.Record[Record](t, "checkpoint", recordVersion) }
