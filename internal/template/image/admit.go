package image

import (
	"fmt"
	"path/filepath"

	"mitos.run/mitos/api"
)

// Admit checks an image name from a request. A file path must lie inside dir, and is returned with its links resolved.
// If dir is empty, every path is refused. The error does not reveal whether a file exists outside dir.
func Admit(dir, image string) (string, error) {
	if !filepath.IsAbs(image) {
		return image, nil
	}
	if dir != "" && inside(dir, image) {
		dir, _ := filepath.EvalSymlinks(dir)
		if resolved, err := filepath.EvalSymlinks(image); err == nil && inside(dir, resolved) {
			return resolved, nil
		}
	}
	return "", api.Invalid("image", fmt.Sprintf("cannot open %.200q: this server opens image files only inside --image-dir", image),
		"Push the image to a registry, or put it in the folder that forkd's --image-dir names.")
}

func inside(dir, path string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}
