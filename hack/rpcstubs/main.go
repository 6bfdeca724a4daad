// Command rpcstubs generates the client stubs of internal/kube/node from the Go interfaces that a node serves.
// It reads source files and compiles nothing, so it also works while the stubs are stale.
//
// Run it from the root of the repository, or by `make generate`. With -check it writes nothing, and fails if the stubs are stale.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"os"
)

const (
	module      = "mitos.run/mitos"
	nodePackage = module + "/internal/kube/node"
	stubsFile   = "internal/kube/node/zz_generated.stubs.go"
)

// clients lists the types of package node that get stubs. Each type has a field `remote rpc.Remote`.
var clients = []client{
	{typeName: "client", implements: typeName{nodePackage, "Node"}},
	{typeName: "guest", implements: typeName{module + "/internal/service", "GuestCalls"}},
}

func main() {
	check := flag.Bool("check", false, "write nothing, and fail if the stubs are stale")
	flag.Parse()
	if err := run(*check); err != nil {
		fmt.Fprintln(os.Stderr, "rpcstubs:", err)
		os.Exit(1)
	}
}

func run(check bool) error {
	stubs, err := generate(os.DirFS("."), nodePackage, clients)
	if err != nil {
		return err
	}
	if !check {
		return os.WriteFile(stubsFile, stubs, 0o644)
	}
	if stored, err := os.ReadFile(stubsFile); err != nil || !bytes.Equal(stored, stubs) {
		return fmt.Errorf("%s is stale: run `make generate`", stubsFile)
	}
	return nil
}
