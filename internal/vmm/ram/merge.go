package ram

import (
	"cmp"
	"context"
	"slices"
)

const (
	// mergeAt is the number of layers at which the smallest layers are merged, in the background.
	mergeAt = 16
	// maxLayers is the number of layers at which a snapshot waits for that merge.
	maxLayers = 24
	// A layer is rewritten at once if higher layers cover most of it, and at least this much.
	minWaste = 8 << 20
)

// visibleBytes returns how much of each layer no higher layer covers, and how much of that part is stored pages and not zeros.
func (im *Image) visibleBytes() (all, stored map[*layer]int64) {
	all, stored = map[*layer]int64{}, map[*layer]int64{}
	for _, p := range im.visible {
		all[p.layer] += p.Length
		if p.isStored() {
			stored[p.layer] += p.Length
		}
	}
	return all, stored
}

// dropCovered removes the layers that higher layers cover completely.
// A merge may rely on such layers, so no merge may have run since the image was opened.
func (s *Stack) dropCovered(image *Image) error {
	all, _ := image.visibleBytes()
	return s.remove(slices.DeleteFunc(slices.Clone(image.layers[1:]), func(l *layer) bool { return all[l] > 0 }))
}

// shrink keeps the next snapshot from holding much that the guest has since replaced or freed, and from having too many layers.
func (s *Stack) shrink(ctx context.Context, image *Image) error {
	if len(wasteful(image)) > 0 {
		if err := s.mergeNow(ctx, wasteful); err != nil {
			return err
		}
	}
	if len(image.layers)-1 < maxLayers {
		return nil
	}
	return s.mergeNow(ctx, func(image *Image) []*layer { return smallest(image, maxLayers) })
}

// wasteful chooses the layers that are mostly covered.
func wasteful(image *Image) []*layer {
	_, stored := image.visibleBytes()
	return slices.DeleteFunc(slices.Clone(image.layers[1:]), func(l *layer) bool { return l.storedBytes()-stored[l] < max(minWaste, 3*stored[l]) })
}

// smallest chooses the layers to merge, if the image has at least atLeast layers. It leaves out each layer that is larger
// than all smaller layers together, so that a page is seldom copied twice.
func smallest(image *Image, atLeast int) []*layer {
	if len(image.layers)-1 < atLeast {
		return nil
	}
	_, stored := image.visibleBytes()
	bySize := slices.SortedStableFunc(slices.Values(image.layers[1:]), func(a, b *layer) int { return cmp.Compare(stored[a], stored[b]) })
	const fewest = 4
	var total int64
	for i, l := range bySize {
		if i >= fewest && stored[l] > total {
			return bySize[:i]
		}
		total += stored[l]
	}
	return bySize
}

// mergeInBackground opens the stack before it returns, so that the merged layer lies below every later layer.
func (s *Stack) mergeInBackground() {
	if s.merger.isRunning() {
		return
	}
	// After a failure the stack is as it was, and the snapshot that reaches maxLayers reports the cause.
	if image, number, err := s.open(); err == nil {
		s.merger.start(func(ctx context.Context) {
			defer image.Close()
			_ = s.merge(ctx, image, smallest(image, mergeAt), number)
		})
	}
}

func (s *Stack) mergeNow(ctx context.Context, choose func(*Image) []*layer) error {
	s.merger.wait()
	image, number, err := s.open()
	if err != nil {
		return err
	}
	defer image.Close()
	return s.merge(ctx, image, choose(image), number)
}

// merge replaces the chosen layers of the stack's image with one new layer, which holds their visible pages.
func (s *Stack) merge(ctx context.Context, image *Image, chosen []*layer, number int) error {
	if len(chosen) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	rest, merged := &Image{size: image.size}, []*layer{}
	for _, l := range image.layers {
		if slices.Contains(chosen, l) {
			merged = append(merged, l)
		} else {
			rest.push(l)
		}
	}
	added, err := s.writeLayer(ctx, number, rest, Changes{
		Source:  image,
		Written: image.extentsWhere(func(p piece) bool { return p.isStored() && slices.Contains(chosen, p.layer) }),
		Freed:   image.extentsWhere(func(p piece) bool { return !p.isStored() && slices.Contains(chosen, p.layer) }),
	})
	if err != nil {
		return err
	}
	if added != nil {
		added.file.Close()
	}
	return s.remove(merged)
}
