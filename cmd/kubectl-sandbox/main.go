// Command kubectl-sandbox is the kubectl-mitos plugin under a second name, so that `kubectl sandbox` works too.
package main

import (
	"os"

	"mitos.run/mitos/internal/kube/plugin"
)

func main() { os.Exit(plugin.Main("sandbox")) }
