package clusterbed

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/hack/images/bake"
	"mitos.run/mitos/test/testbed"
)

// PlainImage is an image that every node has, beside mitos-controller:ci and mitos-forkd:ci. It holds only busybox, whose shell
// can run every busybox tool by name. A container of this image sleeps unless it is given a command.
const PlainImage = "plain:ci"

const (
	archivesDir   = "images"
	imageStoreDir = "containerd"
)

// writeImages builds every image, and writes each as an archive in the cluster's folder.
func writeImages(ctx context.Context, bed *testbed.Bed, dir string) (archives []string, err error) {
	images, err := bake.Images(ctx, bed.Bin)
	if err != nil {
		return nil, err
	}
	layer, err := bake.Layer(bake.Copy("bin/busybox", bed.Seed.Busybox()), bake.Link("bin/sh", "busybox"), bake.Link("bin/sleep", "busybox"),
		bake.Folder("tmp", os.ModeSticky|0o777))
	if err != nil {
		return nil, err
	}
	plain, err := bake.New("plain", v1.Config{Cmd: []string{"sleep", "365d"}}, layer)
	if err != nil {
		return nil, err
	}
	for _, image := range append(images, plain) {
		archive, failure := image.Write(filepath.Join(dir, archivesDir))
		archives, err = append(archives, archive), errors.Join(err, failure)
	}
	return archives, err
}

func importArgs(archive string) []string {
	return []string{"--namespace", "k8s.io", "images", "import", archive}
}

// fillImageStore unpacks the images once, with a temporary containerd. Each node's image store starts as a copy of the result.
func (c *Cluster) fillImageStore(ctx context.Context) error {
	config := c.path("importer.toml")
	if err := os.WriteFile(config, []byte(`version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]`), 0o600); err != nil {
		return err
	}
	importer := exec.Command("containerd", "--config", config, "--root", c.path(imageStoreDir))
	if err := c.startLogged(importer, "image-import"); err != nil {
		return err
	}
	archives, err := filepath.Glob(c.path(archivesDir, "*.tar"))
	if err == nil {
		err = retry(ctx, startTimeout, "containerd", func() error { return run(ctx, "ctr", "version") })
	}
	for _, archive := range archives {
		if err == nil {
			err = run(ctx, "ctr", importArgs(archive)...)
		}
	}
	return errors.Join(err, importer.Process.Signal(syscall.SIGTERM), importer.Wait())
}

// copyImageStore hard-links the image layers, which never change, and copies containerd's databases, which do change.
func (c *Cluster) copyImageStore(ctx context.Context, to string) error {
	return run(ctx, "sh", "-ec", `cd "$0"; cp -al . "$1"; cp --parents --remove-destination ./*/*.db "$1"`, c.path(imageStoreDir), to)
}

// ReloadImages builds the programs again, and replaces the images on the nodes that are running.
// Containers that start from then on use the new images.
func (c *Cluster) ReloadImages(ctx context.Context) error {
	// If the programs were supplied ready-built, whoever supplied them has to rebuild them.
	if os.Getenv(testbed.BinVariable) == "" {
		if err := bake.Compile(ctx, c.Bed.Bin); err != nil {
			return err
		}
	}
	archives, err := writeImages(ctx, c.Bed, c.dir)
	if err != nil {
		return err
	}
	var imports errgroup.Group
	for _, node := range c.Nodes {
		if node.init == nil {
			continue
		}
		for _, archive := range archives {
			imports.Go(func() error { return runCommand(node.Command(ctx, "ctr", importArgs(archive)...)) })
		}
	}
	return imports.Wait()
}
