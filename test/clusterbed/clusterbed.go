// Package clusterbed runs tests beside a real Kubernetes cluster, which is isolated from the host's network. It needs root.
//
// The test program first prepares everything that needs the network. Then it runs itself again, in namespaces with no route out.
// There it starts the control plane, and starts each node in further namespaces. The whole cluster ends when the program does.
// There is no DNS and no kube-proxy, so `kubernetes` is the only Service that can be reached at its cluster address.
package clusterbed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/test/testbed"
)

// Options says which cluster to start.
type Options struct {
	// Nodes is the number of nodes, which are named node-a, node-b and so on. With 0, only the control plane runs.
	Nodes int
	// KVMNode says to fetch what StartKVMNode needs.
	KVMNode bool
	// Packs are in each node's state folder from the start.
	Packs []string
	// Prepare runs while there is still a network, in a different process from the tests.
	// It can pass data to the tests as files in the bed's Scratch, or as environment variables.
	Prepare func(context.Context, *testbed.Bed) error
}

func (o Options) hasNodes() bool { return o.Nodes > 0 || o.KVMNode }

// Cluster is a running cluster.
type Cluster struct {
	Bed *testbed.Bed
	// Kubeconfig is the path of an administrator's kubeconfig, which has a client certificate.
	// KUBECONFIG names the same file, and kubectl and helm are on the PATH.
	Kubeconfig string
	// Address is the IP address of the control plane and of the test process. Pods can reach a test's servers at this address.
	Address string
	Nodes   []*Node
	// Logs is the folder with the logs of every component and pod.
	Logs string
	// Enter is the path of a script that runs a command, or a shell, in the test's namespaces. It is for use from outside them.
	Enter string

	dir     string
	cgroups cgroups
	ca      *authority
	admin   *http.Client
}

// Main runs a package's tests on a new cluster, and ends the program.
func Main(tests interface{ Run() int }, cluster **Cluster, options Options) {
	var code int
	var err error
	if text := os.Getenv(planVariable); text == "" {
		code, err = runIsolated(options)
	} else if *cluster, err = start(context.Background(), text, options); err == nil {
		code = tests.Run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "clusterbed:", err)
		code = 1
	}
	os.Exit(code)
}

func start(ctx context.Context, planText string, options Options) (*Cluster, error) {
	p, err := parsePlan(planText)
	if err != nil {
		return nil, err
	}
	c := &Cluster{Bed: p.Bed, Address: controlAddress, Logs: p.logs(), Enter: p.enter(), dir: p.dir(), cgroups: p.Cgroups}
	c.Kubeconfig = c.path("admin.kubeconfig")
	if err := errors.Join(os.Setenv("KUBECONFIG", c.Kubeconfig), os.Setenv("KUBECACHEDIR", c.path("kubectl-cache"))); err != nil {
		return nil, err
	}
	if err := c.writePKI(); err != nil {
		return nil, err
	}
	var first errgroup.Group
	first.Go(func() error { return c.startControlPlane(ctx) })
	if options.hasNodes() {
		first.Go(func() error { return c.fillImageStore(ctx) })
	}
	if err := first.Wait(); err != nil {
		return nil, err
	}
	var nodes errgroup.Group
	for i := range options.Nodes {
		node := newNode(c.newMachine(fmt.Sprintf("node-%c", 'a'+i), i+1))
		c.Nodes = append(c.Nodes, node)
		nodes.Go(func() error { return node.join(ctx) })
	}
	return c, nodes.Wait()
}

// Kubectl returns the command that runs kubectl as an administrator.
func (c *Cluster) Kubectl(ctx context.Context, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "kubectl", append([]string{"--kubeconfig", c.Kubeconfig}, args...)...)
}

// UserKubeconfig writes a kubeconfig with a client certificate for the named user, and returns its path. The user starts with no rights.
func (c *Cluster) UserKubeconfig(name string) (string, error) {
	file, err := os.CreateTemp(c.dir, "user-*.kubeconfig")
	if err != nil {
		return "", err
	}
	if err := file.Close(); err != nil {
		return "", err
	}
	return file.Name(), c.ca.writeKubeconfig(file.Name(), name)
}

func (c *Cluster) path(names ...string) string {
	return filepath.Join(c.dir, filepath.Join(names...))
}
