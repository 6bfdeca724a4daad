package sparse

import (
	"cmp"
	"slices"
)

// Extent is a run of bytes in a file.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// End returns the offset just after the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

// Total returns the bytes that extents cover.
func Total(extents []Extent) (total int64) {
	for _, extent := range extents {
		total += extent.Length
	}
	return total
}

// Bridge sorts extents, and joins those that overlap or have at most gap bytes between them.
func Bridge(extents []Extent, gap int64) (joined []Extent) {
	for _, extent := range slices.SortedFunc(slices.Values(extents), func(a, b Extent) int { return cmp.Compare(a.Offset, b.Offset) }) {
		if last := len(joined) - 1; last >= 0 && extent.Offset-joined[last].End() <= gap {
			joined[last].Length = max(joined[last].End(), extent.End()) - joined[last].Offset
		} else {
			joined = append(joined, extent)
		}
	}
	return joined
}

// Cover is like Bridge, but widens the gap as needed to leave at most limit extents.
func Cover(extents []Extent, gap int64, limit int) []Extent {
	for extents = Bridge(extents, gap); len(extents) > limit; extents = Bridge(extents, gap) {
		gap += gap/4 + 1
	}
	return extents
}

// Union returns the bytes that lie in any of the lists, as sorted extents.
func Union(lists ...[]Extent) []Extent { return Bridge(slices.Concat(lists...), 0) }

// Subtract returns the parts of extents that lie outside of others. Both lists are sorted, and neither overlaps itself.
func Subtract(extents, others []Extent) (rest []Extent) {
	for _, extent := range extents {
		for len(others) > 0 && others[0].End() <= extent.Offset {
			others = others[1:]
		}
		start := extent.Offset
		for _, other := range others {
			if other.Offset >= extent.End() {
				break
			}
			if other.Offset > start {
				rest = append(rest, Extent{start, other.Offset - start})
			}
			start = other.End()
		}
		if start < extent.End() {
			rest = append(rest, Extent{start, extent.End() - start})
		}
	}
	return rest
}

// Intersect returns the parts of extents that lie inside of others. Both lists are sorted, and neither overlaps itself.
func Intersect(extents, others []Extent) []Extent {
	return Subtract(extents, Subtract(extents, others))
}

// Batches splits extents into groups of at most limit bytes.
func Batches(extents []Extent, limit int64) (batches [][]Extent) {
	var room int64
	for _, extent := range extents {
		for extent.Length > 0 {
			if room == 0 {
				batches, room = append(batches, nil), limit
			}
			length, last := min(extent.Length, room), len(batches)-1
			batches[last] = append(batches[last], Extent{extent.Offset, length})
			extent, room = Extent{extent.Offset + length, extent.Length - length}, room-length
		}
	}
	return batches
}
