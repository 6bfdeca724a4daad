package template

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vmm"
)

const (
	// A layer of largeLayer ends an overlay, so that a change after it does not write it again.
	largeLayer = 16 << 20
	// ownOverlays leaves room for templates that are built on this one.
	ownOverlays = 3
)

var errCacheDamaged = errors.New("the build cache was damaged")

// disksOf returns the base's disks, and overlays that hold the layers.
func (b *build) disksOf(o outcome) ([]disk, error) {
	disks, err := o.base.disks()
	room := min(ownOverlays, vmm.MaxOverlays+1-len(disks))
	if err != nil || len(o.layers) == 0 {
		return disks, err
	} else if room == 0 {
		return nil, api.Invalid("template", fmt.Sprintf("%s has the %d overlays that a VM can hold", o.base.Name, vmm.MaxOverlays), "Build on one of the templates that it is built on.")
	}
	var ends []int
	for i, l := range o.layers {
		if l.Size >= largeLayer || i == len(o.layers)-1 {
			ends = append(ends, i+1)
		}
	}
	start := 0
	for _, end := range ends[max(0, len(ends)-room):] {
		overlay, err := b.overlayOf(o.layers[start:end])
		if disks, start = append(slices.Clip(disks), overlay), end; err != nil {
			return nil, err
		}
	}
	return disks, nil
}

func (b *build) overlayOf(layers []layer) (disk, error) {
	var archives []image.Layer
	var contents []store.ID
	for _, l := range layers {
		archives = append(archives, func(ctx context.Context) (io.ReadCloser, error) { return b.Chunks.Open(ctx, l.File), nil })
		contents = append(contents, l.Digest())
	}
	overlay, err := b.cachedDisk(store.SumOf("overlay", contents), func(dir string) error {
		return writeDisk(b.ctx, dir, func(ctx context.Context, path string) error { return image.WriteOverlay(ctx, archives, path) })
	})
	if store.Damaged(err) {
		for _, l := range layers {
			// The step will write many of the same chunks again. If any of this fails, so does the next try.
			b.scrub(l.manifest())
			_ = b.Chunks.Remove(b.ctx, store.Cached("steps", l.key))
		}
		return overlay, errCacheDamaged
	}
	return overlay, err
}

func (b *build) giveDisks(t *template, built outcome) error {
	disks, err := b.disksOf(built)
	index := cache.Index{}
	for number, d := range disks {
		name := vmm.ReadOnlyFile(number)
		t.Overlays, index[name], err = number, d.File, errors.Join(err, dirtree.Link(d.path, filepath.Join(t.dir, name)))
	}
	if err != nil {
		return err
	}
	return index.Write(t.dir)
}
