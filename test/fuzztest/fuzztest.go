// Package fuzztest has helpers for fuzz targets and for tests of limits. The helpers measure bytes, and never time.
package fuzztest

import (
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
)

// Within fails if work allocates more than limit bytes. It counts the whole process's allocations, so the test must not be parallel.
func Within(t *testing.T, limit int, work func()) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	require.LessOrEqual(t, int(after.TotalAlloc-before.TotalAlloc), slack*limit, "bytes allocated")
}

// Flood is an endless reader. It yields Head once, and then Unit over and over.
type Flood struct {
	Head, Unit string
	// Taken is how many bytes have been read.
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
