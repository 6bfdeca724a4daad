// Command mitos runs and forks sandboxes from a shell.
package main

import (
	"os"

	"mitos.run/mitos/internal/cli"
)

func main() { os.Exit(cli.Main()) }
