package pages

import (
	"bytes"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"mitos.run/mitos/internal/util/sparse"
)

// area is one of a process's memory mappings, as /proc lists it.
type area struct {
	start, end uintptr
	fileOffset int64
	// file is empty for anonymous memory.
	file string
	// privateBytes is resident or swapped. Only smaps reports it.
	privateBytes int64
}

// readAreas parses a process's file in /proc, which is "maps" or "smaps".
func readAreas(pid int, list string) (areas []area, _ error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, list))
	for line := range bytes.Lines(text) {
		switch fields := strings.Fields(string(line)); {
		case len(fields) == 3 && len(areas) > 0 && (fields[0] == "Anonymous:" || fields[0] == "Swap:"):
			kib, _ := strconv.ParseInt(fields[1], 10, 64)
			areas[len(areas)-1].privateBytes += kib << 10
		case len(fields) >= 5 && !strings.HasSuffix(fields[0], ":"):
			hex := func(text string) uint64 { number, _ := strconv.ParseUint(text, 16, 64); return number }
			start, end, _ := strings.Cut(fields[0], "-")
			found := area{start: uintptr(hex(start)), end: uintptr(hex(end)), fileOffset: int64(hex(fields[2]))}
			if inode := fields[4]; inode != "0" {
				found.file = strings.TrimSuffix(strings.Join(fields[5:], " "), " (deleted)")
			}
			areas = append(areas, found)
		}
	}
	return areas, err
}

// within returns the parts of guest memory that lie in an area.
func (m Mapping) within(a area) (extents []sparse.Extent) {
	for _, region := range m.Regions {
		if start, end := max(a.start, region.Address), min(a.end, region.Address+uintptr(region.Length)); start < end {
			extents = append(extents, sparse.Extent{Offset: region.Offset + int64(start-region.Address), Length: int64(end - start)})
		}
	}
	return extents
}

// FindMapping locates guest memory in a VMM that maps all of it from a file with one of these names.
func FindMapping(pid int, names ...string) (Mapping, error) {
	areas, err := readAreas(pid, "maps")
	m := Mapping{PID: pid}
	for _, a := range areas {
		if slices.Contains(names, path.Base(a.file)) {
			m.Regions = append(m.Regions, Region{sparse.Extent{Offset: a.fileOffset, Length: int64(a.end - a.start)}, a.start})
		}
	}
	slices.SortFunc(m.Regions, func(a, b Region) int { return int(a.Offset - b.Offset) })
	return m, err
}

// Survey lists the Private pages and the unbacked pages. An unbacked page has neither a file nor memory behind it, and so reads as zeros.
func (m Mapping) Survey() (private, unbacked []sparse.Extent, _ error) {
	areas, err := readAreas(m.PID, "maps")
	if err != nil {
		return nil, nil, err
	}
	var anonymous []sparse.Extent
	for _, a := range areas {
		if a.file == "" {
			anonymous = append(anonymous, m.within(a)...)
		}
	}
	if private, err = m.Private(); err != nil {
		return nil, nil, err
	}
	return private, sparse.Subtract(sparse.Union(anonymous), private), nil
}

// PrivateBytes returns how much of the host's memory and swap the private pages take.
func (m Mapping) PrivateBytes() (total int64, _ error) {
	areas, err := readAreas(m.PID, "smaps")
	for _, a := range areas {
		if len(m.within(a)) > 0 {
			total += a.privateBytes
		}
	}
	return total, err
}
