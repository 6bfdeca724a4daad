package snapshot

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

// FromMachineFolder links the disks of a machine that has ended into the empty folder into.
// The result has no memory, devices or manifest, so it can only be booted.
func FromMachineFolder(dir string, shape vmm.Shape, into string) (*Snapshot, error) {
	files, err := vmm.DiskFiles(dir, shape)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{State: vmm.State{Place: vmm.Place{Dir: into}, Shape: shape}, unflushed: true}
	for _, file := range files {
		s.Layers = append(s.Layers, file.Layer)
	}
	if err := s.Check(); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	for _, file := range files {
		if err := dirtree.Link(filepath.Join(dir, file.Name), s.Path(file.Layer.File())); err != nil {
			return nil, err
		}
	}
	if err := vmm.Link(dir, into, shape.ReadOnlyFiles()...); err != nil {
		return nil, err
	}
	return s, nil
}

// WriteDisk writes a writable disk as one raw image, which every VMM can boot with.
func (s *Snapshot) WriteDisk(disk int, path string) error {
	return s.writeDisk(disk, path, sparse.Copy)
}

// WithOwnCopies stages a copy of the snapshot in the empty folder dir. In the copy, the given disks share no block with any other file.
func (s *Snapshot) WithOwnCopies(dir string, disks []int) (*Snapshot, error) {
	twin := *s
	twin.Dir, twin.Handover = dir, vmm.NewHandover(1)
	twin.Layers = slices.DeleteFunc(slices.Clone(s.Layers), func(l vmm.Layer) bool { return slices.Contains(disks, l.Disk()) })
	shared := slices.DeleteFunc(twin.Files(), func(file string) bool { return s.Vault[file] != nil })
	if err := vmm.Link(s.Dir, dir, shared...); err != nil {
		return nil, err
	}
	for _, disk := range disks {
		twin.Layers = append(twin.Layers, vmm.FirstLayer(disk))
		if err := s.writeDisk(disk, twin.Path(vmm.FirstLayer(disk).File()), sparse.Overlay); err != nil {
			return nil, err
		}
	}
	slices.Sort(twin.Layers)
	return &twin, nil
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
	if err := copyFile(raw, first); err != nil {
		return err
	}
	if err := raw.Truncate(size); err != nil {
		return err
	}
	for _, layer := range layers[1:] {
		if err := applyLayer(raw, s.Path(layer.File()), size, s.unflushed); err != nil {
			return fmt.Errorf("%s: %w", layer.File(), err)
		}
	}
	return nil
}

// applyLayer writes a qcow2 layer's clusters over a raw image. The tables of an unflushed layer may point beyond
// the end of its file. Those writes never reached the host's disk, so the image keeps what it had.
func applyLayer(raw *os.File, path string, diskSize int64, unflushed bool) error {
	layer, err := os.Open(path)
	if err != nil {
		return err
	}
	defer layer.Close()
	data := make([]byte, qcow2.ClusterSize)
	var tables io.ReaderAt = layer
	if unflushed {
		tables = zeroPadded{layer}
	}
	return qcow2.Walk(tables, diskSize, func(cluster qcow2.Cluster) error {
		if cluster.Position == 0 {
			if sparse.PunchHole(raw, sparse.Extent{Offset: cluster.Offset, Length: qcow2.ClusterSize}) == nil {
				return nil
			}
			clear(data)
		} else if n, err := layer.ReadAt(data, cluster.Position); unflushed && errors.Is(err, io.EOF) {
			_, err := raw.WriteAt(data[:n], cluster.Offset)
			return err
		} else if err != nil {
			return err
		}
		_, err := raw.WriteAt(data, cluster.Offset)
		return err
	})
}

// zeroPadded reads as zeros beyond the end of a file.
type zeroPadded struct{ file *os.File }

func (z zeroPadded) ReadAt(data []byte, offset int64) (int, error) {
	n, err := z.file.ReadAt(data, offset)
	if errors.Is(err, io.EOF) {
		clear(data[n:])
		return len(data), nil
	}
	return n, err
}
