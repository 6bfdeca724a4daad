// Command up keeps a test cluster running until it is interrupted, and says how to use it.
//
//	go run ./test/clusterbed/up [-nodes N] [-kvm]
package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"

	"mitos.run/mitos/test/clusterbed"
)

// commandAddress is where the commands are served. It is on the cluster's loopback, not the host's.
const commandAddress = "127.0.0.1:7"

type development struct {
	cluster *clusterbed.Cluster
	kvm     bool
}

func main() {
	options := clusterbed.Options{Packs: []string{"shell", "python"}}
	flag.IntVar(&options.Nodes, "nodes", 2, "how many nodes to start")
	flag.BoolVar(&options.KVMNode, "kvm", false, "also start node-kvm, which has /dev/kvm")
	flag.Parse()
	d := development{kvm: options.KVMNode}
	clusterbed.Main(&d, &d.cluster, options)
}

// Run is what clusterbed.Main calls in place of a package's tests. It serves commands until the program is interrupted.
func (d *development) Run() int {
	listener, err := net.Listen("tcp", commandAddress)
	if err == nil && d.kvm {
		_, err = d.cluster.StartKVMNode(context.Background())
	}
	if err == nil {
		fmt.Printf(`The cluster is up, until this program is interrupted. Its logs are in %[1]s.

enter=%[2]s
$enter kubectl get nodes                    # any command, or none for a shell
$enter curl -d '' %[3]s/reload        # build the programs, and replace the images
$enter curl -d '' %[3]s/kill/node-a   # cut a node's power
$enter curl -d '' %[3]s/start/node-a
$enter curl -d 'ps ax' %[3]s/run/node-a
`, d.cluster.Logs, d.cluster.Enter, commandAddress)
		err = http.Serve(listener, commands(d.cluster))
	}
	fmt.Fprintln(os.Stderr, err)
	return 1
}
