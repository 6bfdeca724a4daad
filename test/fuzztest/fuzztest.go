// Package fuzztest helps fuzz targets and tests of limits. They count bytes, and never time.
package fuzztest

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

// Within fails if work allocates more than this many bytes. It counts the whole process, so the test must not be parallel.
func Within(t *testing.T, most int, work func()) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	require.LessOrEqual(t, int(after.TotalAlloc-before.TotalAlloc), slack*most, "bytes allocated")
}

// Flood is a reader of Head, and then of Unit over and over. It never ends.
type Flood struct {
	Head, Unit string
	// Taken is how much has been read.
	Taken int
}

func (f *Flood) Read(p []byte) (n int, _ error) {
	for n < len(p) {
		var rest string
		if at := f.Taken + n; at < len(f.Head) {
			rest = f.Head[at:]
		} else {
			rest = f.Unit[(at-len(f.Head))%len(f.Unit):]
		}
		n += copy(p[n:], rest)
	}
	f.Taken += n
	return n, nil
}
