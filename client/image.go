package client

import (
	"os"
	"path/filepath"
	"strings"
)

// ResolveImage turns an image as a user typed it in the folder dir into what a server takes.
// It is a file if it exists or begins like a path. A folder counts only if it is an OCI layout,
// so that a project's own python/ does not hide the pack.
func ResolveImage(image, dir string) (string, error) {
	if image == "" || filepath.IsAbs(image) {
		return image, nil
	}
	path := filepath.Join(dir, image)
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		_, err = os.Stat(filepath.Join(path, "index.json"))
	}
	if err == nil || strings.HasPrefix(image, "./") || strings.HasPrefix(image, "../") {
		return filepath.Abs(path)
	}
	return image, nil
}
