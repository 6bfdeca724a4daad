package qemu

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

const (
	// A chain that reaches maxLayers is shortened to at most keptLayers, and the top.
	maxLayers  = 10
	keptLayers = 5
	// A chain is also rewritten once most of its data, and at least this much, has been deleted or replaced.
	minWaste = 16 << 20
)

// shorten keeps the chain's length, and the data in it that the guest no longer has, within bounds.
func (d *disk) shorten(ctx context.Context) error {
	if d.layers == nil {
		if err := d.readChain(); err != nil {
			return err
		}
	}
	keep, err := d.layersToKeep()
	if err != nil || keep == len(d.layers) {
		return err
	}
	return errors.Join(d.flatten(ctx, keep), d.reconcile()) // reconcile cleans up after a failure too
}

// layersToKeep returns how many of the lowest layers stay as they are.
func (d *disk) layersToKeep() (int, error) {
	sizes := make([]int64, len(d.layers))
	var frozen int64
	for i, layer := range d.layers {
		var stat unix.Stat_t
		if err := unix.Stat(filepath.Join(d.dir, layer.File()), &stat); err != nil {
			return 0, err
		}
		sizes[i] = stat.Blocks * 512
		if !layer.IsFirst() && layer != d.top() {
			frozen += sizes[i]
		}
	}
	if frozen >= minWaste {
		if wasteful, err := d.isWasteful(); wasteful || err != nil {
			return 1, err
		}
	}
	if len(sizes) < maxLayers {
		return len(d.layers), nil
	}
	// A layer that is larger than all layers above it together is left alone, so that large data is seldom copied.
	var above int64
	for i, size := range slices.Backward(sizes) {
		if i < keptLayers && size > above {
			return i + 1, nil
		}
		above += size
	}
	return 1, nil
}

// isWasteful reports whether most of the chain's data has been deleted or replaced.
// It cuts the disk first, since only a frozen layer has all of its tables in its file.
func (d *disk) isWasteful() (bool, error) {
	if err := d.cut(); err != nil {
		return false, err
	}
	var live, waste int64
	covered := make([]bool, (d.size+qcow2.ClusterSize-1)/qcow2.ClusterSize)
	for _, layer := range slices.Backward(d.layers[1 : len(d.layers)-1]) {
		err := d.walk(layer, func(cluster qcow2.Cluster) error {
			index := cluster.Offset / qcow2.ClusterSize
			if cluster.Position != 0 && covered[index] {
				waste += qcow2.ClusterSize
			} else if cluster.Position != 0 {
				live += qcow2.ClusterSize
			}
			covered[index] = true
			return nil
		})
		if err != nil {
			return false, err
		}
	}
	return waste >= max(minWaste, live), nil
}

func (d *disk) walk(layer vmm.Layer, visit func(qcow2.Cluster) error) error {
	file, err := os.Open(filepath.Join(d.dir, layer.File()))
	if err != nil {
		return err
	}
	defer file.Close()
	return qcow2.Walk(file, d.size, visit)
}

// flatten merges every layer above the lowest keep layers into the top, while the guest runs.
func (d *disk) flatten(ctx context.Context, keep int) error {
	const job = "flatten"
	err := d.monitor.run("block-stream", object{
		"job-id": job, "device": nodeName(d.top()), "base-node": nodeName(d.layers[keep-1]), "backing-file": "-",
	}, nil)
	for deadline := time.Now().Add(10 * time.Minute); err == nil; time.Sleep(2 * time.Millisecond) {
		if busy, err := d.busy(); err != nil || !busy {
			return err
		}
		err = ctx.Err()
		if time.Now().After(deadline) {
			err = context.DeadlineExceeded
		}
	}
	return err
}

func (d *disk) busy() (bool, error) {
	var jobs []struct{}
	err := d.monitor.run("query-block-jobs", nil, &jobs)
	return len(jobs) > 0, err
}
