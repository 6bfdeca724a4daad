package vmm

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
)

// The files of a saved state. None is ever changed, so states and machines share them by hard link,
// and the filesystem frees each with its last user.
const (
	// DevicesFile is the VMM's own record of CPUs and devices.
	DevicesFile = "devices"
	// MemoryFile is the base of guest memory, as a sparse file. Package ram reads and writes the layers over it.
	MemoryFile = "memory"
	// UpperFile and DeltaFile are the two layers that a snapshot of version 1 can have. They are only read, never written.
	UpperFile = "memory.upper"
	DeltaFile = "memory.delta"
)

// MemoryLayerFile names a layer of guest memory.
func MemoryLayerFile(number int) string { return fmt.Sprint(MemoryFile, ".", number) }

// MemoryLayerNumber is the reverse of MemoryLayerFile.
func MemoryLayerNumber(file string) (number int, isLayer bool) {
	number, err := strconv.Atoi(strings.TrimPrefix(file, MemoryFile+"."))
	return number, err == nil && file == MemoryLayerFile(number)
}

// MaxDevicesSize bounds what is taken from a VMM as its DevicesFile. A real file has tens of kilobytes.
const MaxDevicesSize = 4 << 20

// State is a machine at one instant: its memory, devices and disks, as files in one folder.
type State struct {
	Place `json:"-"`
	Shape Shape `json:"shape"`
	// MemoryLayers holds the numbers of the layers over MemoryFile, lowest first.
	MemoryLayers []int `json:"memory_layers,omitempty"`
	// Upper lists the parts of MemoryFile that UpperFile replaces. It is empty if there is no such file.
	Upper []sparse.Extent `json:"upper,omitempty"`
	// Delta says whether there is a DeltaFile.
	Delta bool `json:"delta,omitempty"`
	// Layers lists the layers of all writable disks, in rising order.
	Layers []Layer `json:"layers"`
}

// MemoryFiles lists the files of guest memory, lowest first.
func (s State) MemoryFiles() []string {
	files := []string{MemoryFile}
	if len(s.Upper) > 0 {
		files = append(files, UpperFile)
	}
	if s.Delta {
		files = append(files, DeltaFile)
	}
	for _, number := range s.MemoryLayers {
		files = append(files, MemoryLayerFile(number))
	}
	return files
}

// LayersOf returns one disk's layers, lowest first.
func (s State) LayersOf(disk int) []Layer {
	return slices.DeleteFunc(slices.Clone(s.Layers), func(l Layer) bool { return l.Disk() != disk })
}

// Link makes the named files of the folder from appear in the folder to, without copying them.
func Link(from, to string, files ...string) error {
	for _, file := range files {
		if err := dirtree.Link(filepath.Join(from, file), filepath.Join(to, file)); err != nil {
			return err
		}
	}
	return nil
}
