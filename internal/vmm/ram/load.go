package ram

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
)

const (
	// A hole in the base stays anonymous memory if it is at least this large. That spares the host a cached page of
	// zeros for each page that the guest writes there.
	minBaseHole  = 1 << 20
	maxBaseParts = 64

	// A run is mapped if at least this much of it is visible. A shorter run is quicker to copy.
	minMappedRun = 64 << 10
	// maxMappedRuns keeps a VMM far below vm.max_map_count.
	maxMappedRuns = 4096

	// mappedPrefix begins the name under which a machine's folder holds a layer that its VMM maps.
	mappedPrefix = "mapped."
)

// Plan says how an image gets into a VMM: which runs are mapped, and which pages are copied.
type Plan struct {
	image *Image
	// mapped holds each layer's runs. They are mapped whole, and then higher layers cover them.
	mapped map[*layer][]run
	copied []sparse.Extent
}

// Plan maps the base and the long runs, so that guests share them. The base must not be in the vault.
func (im *Image) Plan() *Plan {
	base := im.layers[0]
	plan := &Plan{image: im, mapped: map[*layer][]run{}}
	var stored []sparse.Extent
	for _, r := range base.runs {
		stored = append(stored, r.Extent)
	}
	if len(stored) > 0 {
		plan.mapped[base] = inPlace(sparse.Cover(stored, minBaseHole, maxBaseParts))
	}

	type runID struct {
		layer *layer
		index int
	}
	visibleBytes := map[runID]int64{}
	for _, p := range im.visible {
		if p.layer != base && (p.layer.mappable || !p.isStored()) {
			visibleBytes[runID{p.layer, p.index}] += p.Length
		}
	}
	var long []runID
	for id, length := range visibleBytes {
		if length >= minMappedRun {
			long = append(long, id)
		}
	}
	slices.SortFunc(long, func(a, b runID) int { return cmp.Compare(visibleBytes[b], visibleBytes[a]) })
	isMapped := map[runID]bool{}
	for _, id := range long[:min(len(long), maxMappedRuns)] {
		isMapped[id] = true
		plan.mapped[id.layer] = append(plan.mapped[id.layer], id.layer.runs[id.index])
	}
	plan.copied = im.extentsWhere(func(p piece) bool { return p.layer != base && !isMapped[runID{p.layer, p.index}] })
	return plan
}

// Files lists the names of the state's files that the VMM is going to map, lowest first.
func (p *Plan) Files() (names []string) {
	for _, l := range p.image.layers {
		if p.mapsFileOf(l) {
			names = append(names, l.name)
		}
	}
	return names
}

func (p *Plan) mapsFileOf(l *layer) bool {
	return slices.ContainsFunc(p.mapped[l], func(r run) bool { return r.Position != zeros })
}

// Apply gives a guest that has not run yet the image's content. The map gives the VMM's descriptor for each of Files.
func (p *Plan) Apply(vmmProcess *pages.Tracee, guest pages.Mapping, descriptors map[string]int) error {
	if err := vmmProcess.MapZeros(guest, sparse.Extent{Length: p.image.size}); err != nil {
		return err
	}
	for _, l := range p.image.layers {
		for _, r := range p.mapped[l] {
			var err error
			if r.Position == zeros {
				err = vmmProcess.MapZeros(guest, r.Extent)
			} else {
				err = vmmProcess.MapFile(guest, r.Extent, descriptors[l.name], r.Position)
			}
			if err != nil {
				return err
			}
		}
	}
	return inBatches(p.image, p.copied, guest.WriteExtents)
}

// KeepFiles links each of Files into a machine's folder, under its MappedName. The Stack has linked the base there already.
func (p *Plan) KeepFiles(dir string) error {
	for _, l := range p.image.layers[1:] {
		if p.mapsFileOf(l) {
			if err := dirtree.Link(l.file.Name(), filepath.Join(dir, MappedName(l.name))); err != nil {
				return err
			}
		}
	}
	return nil
}

// MappedName returns the name under which a machine's folder keeps a file that its VMM maps. A layer needs a second
// name there, since the machine's Stack may drop it meanwhile.
func MappedName(file string) string {
	if file == vmm.MemoryFile || file == vmm.UpperFile {
		return file
	}
	return mappedPrefix + file
}

// MappedFiles returns the paths of the files that the VMM of a machine's folder maps as guest memory.
func MappedFiles(dir string) (paths []string, _ error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		name := entry.Name()
		if isLayer, _ := filepath.Match(mappedPrefix+"*", name); isLayer || MappedName(name) == name {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths, err
}
