package qemu

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/vmm"
)

// QEMU finds each file in a numbered set of descriptors. A layer's set has the layer's number.
const (
	stateSet = 1 << 30

	// These label the descriptors within a set.
	readOnly  = "ro"
	readWrite = "rw"

	nodePrefix = "layer"
)

// blankLayer is the first that a restored machine writes. The snapshot's layers are numbered afresh below it.
func blankLayer(disk int) vmm.Layer { return vmm.FirstLayer(disk) + 99 }

// The root is read-only disk number zero, and its overlays follow.
func readOnlySet(number int) int { return stateSet + 1 + number }

func nodeName(layer vmm.Layer) string { return fmt.Sprint(nodePrefix, int(layer)) }

func fileNodeName(layer vmm.Layer) string { return fmt.Sprint("file", int(layer)) }

func layerFiles(layers []vmm.Layer) (files []string) {
	for _, layer := range layers {
		files = append(files, layer.File())
	}
	return files
}

func fileNode(set int) object {
	return object{"driver": "file", "filename": fmt.Sprint("/dev/fdset/", set), "locking": "off"}
}

func readOnlyNode(number int) string { return fmt.Sprint("shared", number) }

func readOnlyDisk(number int, file any) object {
	return object{"node-name": readOnlyNode(number), "driver": "raw", "read-only": true, "file": file}
}

// layerNode names the backing node itself, so that QEMU ignores whatever a file's header says. Zero means none.
// It never flushes to the host's disk: that would make a pause wait for all that the guest ever wrote.
// What the guest discards becomes a hole in the top layer's file.
func layerNode(layer, below vmm.Layer, writable bool) object {
	file := fileNode(int(layer))
	file["node-name"], file["discard"] = fileNodeName(layer), "unmap"
	node := object{"node-name": nodeName(layer), "driver": "raw", "read-only": !writable, "cache": object{"no-flush": true}, "discard": "unmap", "file": file}
	if !layer.IsFirst() {
		node["driver"], node["backing"] = "qcow2", nil
	}
	if below != 0 {
		node["backing"] = nodeName(below)
	}
	return node
}

// openOwnLayer opens for writing a layer that nothing shares yet, and leaves no way to do so again.
func openOwnLayer(dir string, layer vmm.Layer) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(dir, layer.File()), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return file, file.Chmod(0o444)
}

// The layout of an empty qcow2 image, in clusters: the header, the reference table, its one block, and the L1 table.
const (
	clusterBits = 16
	cluster     = 1 << clusterBits
	l1Span      = cluster / 8 * cluster

	refTable, refBlock, l1Table = 1 * cluster, 2 * cluster, 3 * cluster
)

func l1Entries(diskSize int64) int64 { return (diskSize + l1Span - 1) / l1Span }

// emptyLayerSize is exceeded by any write, since that needs a cluster beyond these.
func emptyLayerSize(diskSize int64) int64 {
	return l1Table + (l1Entries(diskSize)*8+cluster-1)/cluster*cluster
}

// createLayer writes an empty qcow2 image, version 3. Starting qemu-img for it would take longer than a whole pause.
func createLayer(dir string, layer vmm.Layer, diskSize int64) (*os.File, error) {
	order := binary.BigEndian
	header := make([]byte, 112) // 104 bytes, and the mark that ends its extensions
	copy(header, "QFI\xfb")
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
	for range emptyLayerSize(diskSize) / cluster {
		counts = order.AppendUint16(counts, 1)
	}

	file, err := sparse.Create(filepath.Join(dir, layer.File()))
	if err != nil {
		return nil, err
	}
	err = file.Truncate(emptyLayerSize(diskSize))
	for offset, data := range map[int64][]byte{0: header, refTable: order.AppendUint64(nil, refBlock), refBlock: counts} {
		_, failure := file.WriteAt(data, offset)
		err = errors.Join(err, failure)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
