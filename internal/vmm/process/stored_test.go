package process

import (
	"testing"

	"mitos.run/mitos/test/formats"
)

func TestStoredRecords(t *testing.T) {
	formats.Record[identity](t, "process", identityVersion)
	formats.Record[groupRecord](t, "cgroup", groupVersion)
}
