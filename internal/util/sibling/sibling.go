// Package sibling finds the other programs of this installation.
package sibling

import (
	"os"
	"os/exec"
	"path/filepath"

	"mitos.run/mitos/api"
)

// Find looks beside the running program first, so that programs of one build stay together, and then on the PATH.
func Find(name string) (string, error) {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), name)); err == nil {
			return path, nil
		}
	}
	if path, err := exec.LookPath(name); err == nil {
		return filepath.Abs(path)
	}
	return "", api.NewError(api.CodeSetupFailed, name+" is not installed", "it is neither beside this program nor on the PATH",
		"Install all of the programs together: from a package, or with `make build` or `go install ./cmd/...`.")
}
