// Package e2e tests the real programs on real VMs, through the interfaces that users have.
//
// `make test-kvm` runs these tests on each VMM. Where KVM is emulated, and therefore slow, it skips the tests that behave
// the same on every VMM: TestCLI…, TestHTTP…, TestImage…, TestAgent… and TestEngine….
package e2e

import (
	"flag"
	"os"
	"testing"

	"mitos.run/mitos/test/testbed"
)

var bed *testbed.Bed

func TestMain(m *testing.M) {
	if program := os.Getenv(noPtraceVariable); program != "" {
		panic(execWithoutPtrace(program))
	}
	if isIsolatedChild() {
		os.Exit(m.Run())
	}
	testbed.Main(m, &bed, packsToSeed()...)
}

// packsToSeed returns the packs to prepare before the tests start. It leaves out the python pack when only a few tests run in an
// emulated KVM host, where that pack's snapshot takes minutes to make. A test that uses the pack then makes the snapshot itself.
func packsToSeed() []string {
	flag.Parse()
	if os.Getenv("MITOS_TEST_NESTED") != "" && flag.Lookup("test.run").Value.String() != "" {
		return []string{"shell"}
	}
	return []string{"shell", "python"}
}
