package testbed

import (
	"fmt"
	"os"
	"testing"
)

// Skip skips a test that needs something this host lacks, and says so on stderr. CI must have everything, so there the test fails.
func Skip(t *testing.T, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf(format, args...)
	}
	fmt.Fprintf(os.Stderr, "SKIPPED %s: %s\n", t.Name(), fmt.Sprintf(format, args...))
	t.SkipNow()
}
