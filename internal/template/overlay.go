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
	// largeLayer is the size at which a layer ends its overlay, so that changing a later step does not rewrite that layer.
	largeLayer = 16 << 20
	// ownOverlays is the most overlays that one build adds. It leaves room for templates that are built on the result.
	ownOverlays = 3
)

var errCacheDamaged = errors.New("the build cache was damaged")

// disksOf returns a stage's read-only disks: the disks of its base, followed by overlays that hold its layers.
func (b *build) disksOf(o stageState) ([]disk, error) {
	disks, err := o.base.disks()
	room := min(ownOverlays, vmm.MaxOverlays+1-len(disks))
	if err != nil || len(o.layers) == 0 {
		return disks, err
	} else if room == 0 {
		return nil, api.Invalid("template", fmt.Sprintf("%s already has %d overlays, the most that a VM can hold", o.base.Name, vmm.MaxOverlays), "Build on one of the templates that it is built on.")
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
		if err != nil {
			return nil, err
		}
		disks, start = append(slices.Clip(disks), overlay), end
	}
	return disks, nil
}

// overlayOf flattens layers into one overlay disk. If a layer is damaged, it drops these layers from the cache and returns errCacheDamaged.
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
			// Set aside the corrupt chunks, or the rerun step would reuse them. If this clean-up fails, the next try reports it.
			b.scrub(l.manifest())
			_ = b.Chunks.Remove(b.ctx, store.Cached("steps", l.key))
		}
		return overlay, errCacheDamaged
	}
	return overlay, err
}

// linkDisks links the final stage's disks into t's folder, and writes their index.
func (b *build) linkDisks(t *template, built stageState) error {
	disks, err := b.disksOf(built)
	if err != nil {
		return err
	}
	index := cache.Index{}
	for number, d := range disks {
		name := vmm.ReadOnlyFile(number)
		if err := dirtree.Link(d.path, filepath.Join(t.dir, name)); err != nil {
			return err
		}
		t.Overlays, index[name] = number, d.File
	}
	return index.Write(t.dir)
}
