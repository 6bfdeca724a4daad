package snapshot

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

// WriteDisk writes a writable disk as one raw image, which every VMM can boot with.
func (s *Snapshot) WriteDisk(disk int, path string) error {
	return s.writeDisk(disk, path, sparse.Copy)
}

// WithOwnCopies stages in the empty folder dir a snapshot in which these disks share no block with any other.
func (s *Snapshot) WithOwnCopies(dir string, disks []int) (*Snapshot, error) {
	twin := *s
	twin.Dir, twin.Handover = dir, vmm.NewHandover(1)
	twin.Layers = slices.DeleteFunc(slices.Clone(s.Layers), func(l vmm.Layer) bool { return slices.Contains(disks, l.Disk()) })
	err := vmm.Link(s.Dir, dir, slices.DeleteFunc(twin.Files(), func(file string) bool { return s.Vault[file] != nil })...)
	for _, disk := range disks {
		twin.Layers = append(twin.Layers, vmm.FirstLayer(disk))
		err = errors.Join(err, s.writeDisk(disk, twin.Path(vmm.FirstLayer(disk).File()), sparse.Overlay))
	}
	slices.Sort(twin.Layers)
	return &twin, err
}

func (s *Snapshot) writeDisk(disk int, path string, copyFile func(dst, src *os.File) error) (err error) {
	layers, size := s.LayersOf(disk), s.Shape.DiskSizes()[disk]
	first, err := os.Open(s.Path(layers[0].File()))
	if err != nil {
		return err
	}
	defer first.Close()
	raw, err := sparse.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, raw.Close()) }()
	if err := errors.Join(copyFile(raw, first), raw.Truncate(size)); err != nil {
		return err
	}
	for _, layer := range layers[1:] {
		if err := applyLayer(raw, s.Path(layer.File()), size); err != nil {
			return fmt.Errorf("%s: %w", layer.File(), err)
		}
	}
	return nil
}

func applyLayer(raw *os.File, path string, diskSize int64) error {
	layer, err := os.Open(path)
	if err != nil {
		return err
	}
	defer layer.Close()
	data := make([]byte, qcow2.ClusterSize)
	return qcow2.Walk(layer, diskSize, func(cluster qcow2.Cluster) error {
		if cluster.Position == 0 {
			if sparse.PunchHole(raw, sparse.Extent{Offset: cluster.Offset, Length: qcow2.ClusterSize}) == nil {
				return nil
			}
			clear(data)
		} else if _, err := layer.ReadAt(data, cluster.Position); err != nil {
			return err
		}
		_, err := raw.WriteAt(data, cluster.Offset)
		return err
	})
}
