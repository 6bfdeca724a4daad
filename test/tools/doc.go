// Package tools is the root of a separate Go module, whose programs only tests run.
// Their dependencies are listed in this folder's go.mod, and so stay out of the go.mod that users install from.
//
// Tests start the programs with testbed.StartTool. Each program prints one line when it is ready, and exits when its input ends.
//
// This module requires the main module, so it never uses an older version of a shared dependency, and the two share compiled packages.
// After upgrading a dependency of the main module, run `go mod tidy` here too.
package tools
