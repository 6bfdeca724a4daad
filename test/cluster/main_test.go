//go:build cluster

// Package cluster tests mitos on a real, sealed Kubernetes cluster of two nodes, as `kubectl apply -k deploy/` installs it.
// `make test-cluster` runs it. The tests share the nodes, and some break them, so they run one at a time.
package cluster

import (
	"context"
	"flag"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mitos.run/mitos/test/clusterbed"
	"mitos.run/mitos/test/sdkbed"
	"mitos.run/mitos/test/testbed"
)

var cluster *clusterbed.Cluster

// sdks returns the folder of the SDKs, which are installed before the network is sealed.
func sdks(bed *testbed.Bed) sdkbed.Bed { return sdkbed.Bed(filepath.Join(bed.Scratch, "sdks")) }

func TestMain(m *testing.M) {
	clusterbed.Main(m, &cluster, clusterbed.Options{Nodes: 2, KVMNode: true, Packs: []string{"shell", "python"}, Prepare: func(ctx context.Context, bed *testbed.Bed) error {
		var err error
		installFor := func(install func(context.Context) error, tests ...string) {
			if err == nil && slices.ContainsFunc(tests, selected) {
				err = install(ctx)
			}
		}
		installFor(sdks(bed).InstallAgentSandbox, "TestAgentSandbox")
		installFor(sdks(bed).InstallE2B, "TestE2BThroughTheGateway")
		installFor(sdks(bed).Install, "TestSDKs", "TestSDKsInAPod")
		installFor(func(ctx context.Context) error {
			_, err := testbed.BuildTool(ctx, "otlpcollector")
			return err
		}, "TestTracesAndMetrics")
		return err
	}})
}

// selected reports whether -run lets a test run.
func selected(name string) bool {
	flag.Parse()
	pattern, _, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	matches, _ := regexp.MatchString(pattern, name)
	return matches
}
