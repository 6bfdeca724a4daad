package qemu

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) {
	formats.Record[machineRecord](t, "qemu", machineVersion)
}
