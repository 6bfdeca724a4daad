package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/vmm"
)

// The parts of qcow2 that layers use. They have clusters of one size, and no compression or encryption.
const (
	clusterBits = 16
	cluster     = 1 << clusterBits
	tableSpan   = cluster / 8 * cluster

	offsetMask     = 0x00ff_ffff_ffff_fe00
	compressedFlag = 1 << 62
	zeroFlag       = 1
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

// applyLayer trusts nothing in the layer, which a VMM wrote: only the disk's own size decides what is read and written.
func applyLayer(raw *os.File, path string, diskSize int64) error {
	layer, err := os.Open(path)
	if err != nil {
		return err
	}
	defer layer.Close()
	order, header := binary.BigEndian, make([]byte, 48)
	if _, err := layer.ReadAt(header, 0); err != nil || string(header[:4]) != "QFI\xfb" || order.Uint32(header[20:]) != clusterBits {
		return errors.Join(errors.New("not a qcow2 layer"), err)
	}
	tables := make([]byte, (diskSize+tableSpan-1)/tableSpan*8)
	if _, err := layer.ReadAt(tables, int64(order.Uint64(header[40:])&offsetMask)); err != nil {
		return err
	}
	table := make([]byte, cluster)
	for start := int64(0); start < diskSize && err == nil; start += tableSpan {
		if at := order.Uint64(tables[start/tableSpan*8:]) & offsetMask; at != 0 {
			if _, err = layer.ReadAt(table, int64(at)); err == nil {
				err = applyTable(raw, layer, table, start, min(start+tableSpan, diskSize))
			}
		}
	}
	return err
}

func applyTable(raw, layer *os.File, table []byte, start, end int64) (err error) {
	data := make([]byte, cluster)
	for offset := start; offset < end && err == nil; offset, table = offset+cluster, table[8:] {
		switch entry := binary.BigEndian.Uint64(table); {
		case entry&compressedFlag != 0:
			return errors.New("a cluster is compressed")
		case entry&zeroFlag != 0:
			if sparse.PunchHole(raw, sparse.Extent{Offset: offset, Length: cluster}) == nil {
				continue
			}
			clear(data)
		case entry&offsetMask != 0:
			_, err = layer.ReadAt(data, int64(entry&offsetMask))
		default:
			continue
		}
		if err == nil {
			_, err = raw.WriteAt(data, offset)
		}
	}
	return err
}
