package devcluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/hack"
)

var images = []string{"mitos-controller", "mitos-forkd"}

// findKind checks that kind and a container engine are installed, and reports whether the kind cluster exists.
func (c Cluster) findKind(ctx context.Context) (exists bool, _ error) {
	if err := need("kind"); err != nil {
		return false, err
	}
	if err := need("docker", "podman", "nerdctl"); err != nil {
		return false, err
	}
	clusters, err := output(c.command(ctx, "kind", "get", "clusters"))
	return slices.Contains(strings.Fields(clusters), Name), withRemedy(err, "Check that the container engine runs, and that you may use it.")
}

// startKind creates the kind cluster if needed, makes it the current context, and loads the images. It reports whether the
// cluster already existed.
func (c Cluster) startKind(ctx context.Context) (existed bool, err error) {
	if existed, err = c.findKind(ctx); err != nil {
		return false, err
	}
	if err := need("kubectl"); err != nil {
		return false, err
	}
	start := c.command(ctx, "kind", "export", "kubeconfig", "--name", Name)
	if !existed {
		start = c.command(ctx, "kind", "create", "cluster", "--name", Name, "--config", "-", "--wait", "5m")
		start.Stdin = strings.NewReader(hack.KindConfig)
	}
	if err := run(start); err != nil {
		return false, err
	}
	if checkout := findCheckout(); checkout != "" {
		return existed, c.buildImages(ctx, checkout)
	}
	for _, image := range images {
		if err := run(c.command(ctx, "kind", "load", "docker-image", "--name", Name, image+":ci")); err != nil {
			return false, withRemedy(err, "Run this in a checkout of mitos, where it builds the images.")
		}
	}
	return existed, nil
}

func (c Cluster) buildImages(ctx context.Context, checkout string) error {
	if err := need("go"); err != nil {
		return err
	}
	archives, err := os.MkdirTemp("", "mitos-images-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(archives)
	fmt.Fprintf(c.Log, "Building the images from %s.\n", checkout)
	if err := run(c.command(ctx, "go", "-C", checkout, "run", "./hack/images", "-o", archives)); err != nil {
		return err
	}
	for _, image := range images {
		if err := run(c.command(ctx, "kind", "load", "image-archive", "--name", Name, filepath.Join(archives, image+".tar"))); err != nil {
			return err
		}
	}
	return nil
}

// findCheckout returns the folder of mitos's source that holds the working directory, if one does.
func findCheckout() string {
	for dir, _ := os.Getwd(); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		module, _ := os.ReadFile(filepath.Join(dir, "go.mod"))
		if words := strings.Fields(string(module)); len(words) > 1 && words[1] == "mitos.run/mitos" {
			return dir
		}
	}
	return ""
}

func (c Cluster) deleteKind(ctx context.Context) error {
	exists, err := c.findKind(ctx)
	if err != nil {
		return err
	} else if !exists {
		fmt.Fprintf(c.Log, "There is no kind cluster %s.\n", Name)
		return nil
	}
	return run(c.command(ctx, "kind", "delete", "cluster", "--name", Name))
}
