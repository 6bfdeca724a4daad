package pool

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) { formats.Record[record](t, "pool", recordVersion) }
