// Package e2e tests the real programs, on real VMs, as their users meet them.
//
// `make test-kvm` runs them on each VMM. Where KVM is emulated, and slow, it leaves out those whose subject is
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
	if inSealedNetwork() {
		os.Exit(m.Run())
	}
	testbed.Main(m, &bed, packsToSeed()...)
}

// packsToSeed leaves out the python pack for a few tests in an emulated KVM host, where its snapshot takes minutes to make.
// A test that uses the pack then makes that snapshot itself.
func packsToSeed() []string {
	flag.Parse()
	if os.Getenv("MITOS_TEST_NESTED") != "" && flag.Lookup("test.run").Value.String() != "" {
		return []string{"shell"}
	}
	return []string{"shell", "python"}
}
