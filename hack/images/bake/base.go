package bake

import (
	"archive/tar"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/apt"
)

// packages lists the forkd image's system packages. The list is a file, so that Dockerfile.forkd can install the same packages.
//
//go:embed packages.txt
var packages string

// baseLayers returns the layers of the forkd image that do not change with the code.
func baseLayers(ctx context.Context) ([]v1.Layer, error) {
	mirror, err := apt.Find(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w; build the image from Dockerfile.forkd", err)
	}
	system, err := cached(ctx, "system:1\n"+packages+mirror.PublicSources(), func(layer io.Writer) error { return writeSystem(ctx, mirror, layer) })
	if err != nil {
		return nil, err
	}
	guest, err := cached(ctx, "guest:1\n"+mirror.PublicSources(), func(layer io.Writer) error { return writeGuestFiles(ctx, layer) })
	if err != nil {
		return nil, err
	}
	presets, err := cached(ctx, "presets:1\n"+mirror.PublicSources(), func(layer io.Writer) error { return writePresets(ctx, layer) })
	return []v1.Layer{system, guest, presets}, err
}

func writeSystem(ctx context.Context, mirror *apt.Mirror, layer io.Writer) error {
	progress.Printf(ctx, "Building the system of the forkd image from the packages of %s. This happens once.", mirror.Suite)
	tree, err := os.CreateTemp("", "mitos-system-")
	if err != nil {
		return err
	}
	defer tree.Close()
	os.Remove(tree.Name())
	if err := mirror.Bootstrap(ctx, apt.System{Packages: strings.Fields(packages), Finish: "mkdir /work"}, tree); err != nil {
		return err
	}
	if _, err := tree.Seek(0, io.SeekStart); err != nil {
		return err
	}
	entries, sources := []Entry{withoutHostFiles(tar.NewReader(tree))}, mirror.PublicFiles()
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		entries = append(entries, file(name, 0o644, []byte(sources[name])))
	}
	return writeTar(layer, entries)
}

// withoutHostFiles leaves out the host's name and resolver, which the bootstrap copies in.
func withoutHostFiles(tree *tar.Reader) Entry {
	return func(archive *tar.Writer) error {
		for {
			header, err := tree.Next()
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			name := path.Clean(header.Name)
			if name == "etc/hostname" || name == "etc/resolv.conf" {
				continue
			}
			if err := archive.WriteHeader(header); err != nil {
				return err
			}
			if _, err := io.Copy(archive, tree); err != nil {
				return err
			}
		}
	}
}
