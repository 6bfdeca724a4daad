package qemu

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

// QEMU finds each file in a numbered set of descriptors. A layer's set has the layer's number.
const (
	// stateSet holds the files of memory and devices.
	stateSet = 1 << 30

	// These label the descriptors within a set.
	readOnly  = "ro"
	readWrite = "rw"

	nodePrefix = "layer"
)

// firstOwnLayer is the first layer that a restored machine writes. The snapshot's layers are numbered afresh below it.
func firstOwnLayer(disk int) vmm.Layer { return vmm.FirstLayer(disk) + 99 }

// readOnlySet returns the descriptor set of a read-only disk. The root is number zero, and its overlays follow.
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

// layerNode describes a layer to QEMU. It names the layer below, or zero for none, so that QEMU ignores the file's own header.
//
// With no-flush, a sync in the guest still makes QEMU write its data and its tables to the file, so they survive a kill of QEMU.
// But QEMU never syncs the file to the host's disk, which would make a pause wait for all that the guest ever wrote.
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

// openOwnLayer opens for writing a layer that nothing shares yet, and makes the file read-only for every later open.
func openOwnLayer(dir string, layer vmm.Layer) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(dir, layer.File()), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return file, file.Chmod(0o444)
}

func createLayer(dir string, layer vmm.Layer, diskSize int64) (*os.File, error) {
	file, err := sparse.Create(filepath.Join(dir, layer.File()))
	if err != nil {
		return nil, err
	}
	if err := qcow2.Format(file, diskSize); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
