package kernel

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) {
	formats.Record[Kernel](t, "kernel", recordVersion)
}
