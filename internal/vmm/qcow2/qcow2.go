// Package qcow2 makes and reads the layers of QEMU's disks. Those layers have a fixed cluster size, and no compression or encryption.
package qcow2

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
)

const (
	magic       = "QFI\xfb"
	clusterBits = 16
	// ClusterSize is the unit in which a layer replaces the disk below it.
	ClusterSize = 1 << clusterBits
	// tableSpan is how much of the disk one L2 table covers.
	tableSpan = ClusterSize / 8 * ClusterSize

	offsetMask     = 0x00ff_ffff_ffff_fe00
	compressedFlag = 1 << 62
	zeroFlag       = 1
)

// An empty layer is, in clusters: the header, the reference table, its one block, and the L1 table.
const refTable, refBlock, l1Table = 1 * ClusterSize, 2 * ClusterSize, 3 * ClusterSize

func l1Entries(diskSize int64) int64 { return (diskSize + tableSpan - 1) / tableSpan }

// EmptySize returns the size of an empty layer's file. Any write exceeds it, since a write needs another cluster.
func EmptySize(diskSize int64) int64 {
	return l1Table + (l1Entries(diskSize)*8+ClusterSize-1)/ClusterSize*ClusterSize
}

// Format turns an empty file into an empty layer of qcow2 version 3. Running qemu-img would take longer than a whole pause.
func Format(file *os.File, diskSize int64) error {
	order := binary.BigEndian
	header := make([]byte, 112) // 104 bytes, and the mark that ends its extensions
	copy(header, magic)
	order.PutUint32(header[4:], 3)
	order.PutUint32(header[20:], clusterBits)
	order.PutUint64(header[24:], uint64(diskSize))
	order.PutUint32(header[36:], uint32(l1Entries(diskSize)))
	order.PutUint64(header[40:], l1Table)
	order.PutUint64(header[48:], refTable)
	order.PutUint32(header[56:], 1) // clusters in the reference table
	order.PutUint32(header[96:], 4) // reference counts have 2⁴ bits
	order.PutUint32(header[100:], 104)
	var counts []byte
	for range EmptySize(diskSize) / ClusterSize {
		counts = order.AppendUint16(counts, 1)
	}
	for offset, data := range map[int64][]byte{0: header, refTable: order.AppendUint64(nil, refBlock), refBlock: counts} {
		if _, err := file.WriteAt(data, offset); err != nil {
			return err
		}
	}
	return file.Truncate(EmptySize(diskSize))
}

// Cluster is a part of the disk that a layer replaces.
type Cluster struct {
	Offset int64
	// Position is where the cluster's bytes lie in the layer's file. It is zero if the cluster reads as zeros.
	Position int64
}

// Walk visits a layer's clusters in order. It trusts nothing in the layer, which a VMM wrote: only the disk's own size decides how much is read.
func Walk(layer io.ReaderAt, diskSize int64, visit func(Cluster) error) error {
	order, header := binary.BigEndian, make([]byte, 48)
	if _, err := layer.ReadAt(header, 0); err != nil || string(header[:4]) != magic || order.Uint32(header[20:]) != clusterBits {
		return errors.Join(errors.New("not a qcow2 layer"), err)
	}
	tables := make([]byte, l1Entries(diskSize)*8)
	if _, err := layer.ReadAt(tables, int64(order.Uint64(header[40:])&offsetMask)); err != nil {
		return err
	}
	table := make([]byte, ClusterSize)
	for start := int64(0); start < diskSize; start += tableSpan {
		position := int64(order.Uint64(tables[start/tableSpan*8:]) & offsetMask)
		if position == 0 {
			continue
		}
		if _, err := layer.ReadAt(table, position); err != nil {
			return err
		}
		if err := walkTable(table, start, min(start+tableSpan, diskSize), visit); err != nil {
			return err
		}
	}
	return nil
}

func walkTable(table []byte, start, end int64, visit func(Cluster) error) (err error) {
	for offset := start; offset < end && err == nil; offset, table = offset+ClusterSize, table[8:] {
		switch entry := binary.BigEndian.Uint64(table); {
		case entry&compressedFlag != 0:
			err = errors.New("a cluster is compressed")
		case entry&zeroFlag != 0:
			err = visit(Cluster{Offset: offset})
		case entry&offsetMask != 0:
			err = visit(Cluster{offset, int64(entry & offsetMask)})
		}
	}
	return err
}
