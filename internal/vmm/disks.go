package vmm

import (
	"fmt"

	"mitos.run/mitos/api"
)

// A guest sees its disks in this order: the root, the overlays, the kernel's modules, the scratch disk and the volumes.
// The disks before the scratch disk are read-only. Firecracker has too few interrupts for more disks than these limits allow.
const (
	MaxOverlays = 6
	MaxVolumes  = api.MaxVolumes

	// RootFile is the image, as a read-only ext4 filesystem.
	RootFile = "root.ext4"
	// ModulesFile is the guest kernel's modules, as a read-only ext4 filesystem.
	ModulesFile = "modules.ext4"
)

// ReadOnlyFile names the root, which is number zero, or an overlay.
func ReadOnlyFile(number int) string {
	if number == 0 {
		return RootFile
	}
	return fmt.Sprintf("overlay%d.ext4", number)
}

// ImageFiles lists the root and its overlays.
func (s Shape) ImageFiles() (files []string) {
	for number := range s.Overlays + 1 {
		files = append(files, ReadOnlyFile(number))
	}
	return files
}

// ReadOnlyFiles lists all the read-only disks, in the order in which the guest sees them.
func (s Shape) ReadOnlyFiles() []string {
	if s.Modules {
		return append(s.ImageFiles(), ModulesFile)
	}
	return s.ImageFiles()
}

// DiskSizes returns the bytes of each writable disk. Disk zero is the scratch disk, and the others are volumes.
func (s Shape) DiskSizes() []int64 {
	sizes := []int64{int64(s.DiskMiB) << 20}
	for _, mebibytes := range s.VolumesMiB {
		if mebibytes > 0 {
			sizes = append(sizes, int64(mebibytes)<<20)
		}
	}
	return sizes
}

// DiskName names a writable disk.
func DiskName(disk int) string {
	if disk == 0 {
		return "scratch"
	}
	return fmt.Sprint("volume", disk)
}

// Layer numbers one file of a writable disk. Higher numbers lie above lower ones. A disk's first layer is raw, and all later layers are qcow2.
type Layer int

// layersPerDisk is the range of numbers that each disk has.
const layersPerDisk = 100_000_000

// FirstLayer returns the layer that a disk boots with.
func FirstLayer(disk int) Layer { return Layer(disk*layersPerDisk + 1) }

// Disk returns the disk that the layer is part of.
func (l Layer) Disk() int { return int(l / layersPerDisk) }

// IsFirst reports whether the layer is raw.
func (l Layer) IsFirst() bool { return l == FirstLayer(l.Disk()) }

// File returns the layer's file name.
func (l Layer) File() string { return fmt.Sprintf("%s.%d", DiskName(l.Disk()), l%layersPerDisk) }
