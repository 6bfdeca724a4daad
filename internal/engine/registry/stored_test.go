package registry

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) { formats.Record[Record](t, "sandbox", recordVersion) }
