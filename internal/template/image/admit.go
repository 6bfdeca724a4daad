package image

import (
	"fmt"
	"path/filepath"

	"mitos.run/mitos/api"
)

// Admit refuses an image that is a path outside dir, which may be empty. Its answer does not tell whether a file exists elsewhere.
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
	return "", api.Invalid("image", fmt.Sprintf("%.200q is no file in a folder that this server offers", image),
		"Push the image to a registry, or put it in the folder that forkd's --image-dir names.")
}

func inside(dir, path string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}
