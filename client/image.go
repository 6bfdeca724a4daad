package client

import (
	"os"
	"path/filepath"
	"strings"
)

// ResolveImage converts an image name that a user typed in the folder dir to the form that a server takes.
// The name is made an absolute path if it begins like a path or names an existing file.
// A folder counts only if it is an OCI layout, so that a project's own python/ folder does not hide the python pack.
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
