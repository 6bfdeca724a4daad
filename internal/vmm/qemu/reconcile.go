package qemu

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vmm"
)

// reconcile learns the chain from QEMU, and drops every node, descriptor and file that the chain no longer needs.
// It cleans up after every cut and shortening, whether the step finished, failed, or was interrupted by a crash.
func (d *disk) reconcile() error {
	if err := d.stopJobs(); err != nil {
		return err
	}
	if err := d.readChain(); err != nil {
		return err
	}
	var sets []descriptorSet
	if err := d.monitor.run("query-fdsets", nil, &sets); err != nil {
		return err
	}
	// From the top down, since a node cannot go while another rests on it.
	slices.SortFunc(sets, func(a, b descriptorSet) int { return cmp.Compare(b.ID, a.ID) })
	for _, set := range sets {
		if err := d.prune(set); err != nil {
			return err
		}
	}
	return d.removeUnusedFiles()
}

// removeUnusedFiles deletes the layers that are not in the chain. A layer that a shortening has dropped stays until its data is safe elsewhere.
func (d *disk) removeUnusedFiles() error {
	entries, err := os.ReadDir(d.dir)
	for _, entry := range entries {
		layer, isLayer := vmm.ParseLayer(d.number, entry.Name())
		if isLayer && !slices.Contains(d.layers, layer) && (layer > d.top() || d.syncReplacement(layer)) {
			err = errors.Join(err, os.Remove(filepath.Join(d.dir, entry.Name())))
		}
	}
	return err
}

// syncReplacement syncs the layer into which a dropped layer was merged, and reports whether the dropped layer may go.
// It may not while its replacement is the top: QEMU keeps the top's tables in memory, so a kill would lose the merged data.
func (d *disk) syncReplacement(dropped vmm.Layer) bool {
	above, _ := slices.BinarySearch(d.layers, dropped)
	replacement := d.layers[above]
	return replacement != d.top() && dirtree.SyncOne(filepath.Join(d.dir, replacement.File())) == nil && dirtree.SyncOne(d.dir) == nil
}

func (d *disk) stopJobs() error {
	for deadline := time.Now().Add(monitorTimeout); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if busy, err := d.busy(); err != nil || !busy {
			return err
		}
		_ = d.monitor.run("block-job-cancel", object{"device": "flatten"}, nil) // it may have just finished
	}
	return errors.New("QEMU will not stop copying the disk")
}

// readChain asks QEMU for the disk's layers.
func (d *disk) readChain() error {
	type node struct {
		Name    string `json:"node-name"`
		Backing *node  `json:"backing"`
	}
	var devices []*node
	if err := d.monitor.run("query-blockstats", nil, &devices); err != nil {
		return err
	}
	var layers []vmm.Layer
	for _, device := range devices {
		for n := device; n != nil; n = n.Backing {
			var layer vmm.Layer
			if _, err := fmt.Sscanf(n.Name, nodePrefix+"%d", &layer); err == nil && layer.Disk() == d.number {
				layers = slices.Insert(layers, 0, layer)
			}
		}
	}
	if len(layers) == 0 || len(layers) > 2*maxLayers || !layers[0].IsFirst() || !slices.IsSorted(layers) {
		return fmt.Errorf("QEMU reports an impossible disk: layers %v", layers)
	}
	d.layers = layers
	return nil
}

type descriptorSet struct {
	ID  int `json:"fdset-id"`
	FDs []struct {
		FD     int    `json:"fd"`
		Access string `json:"opaque"`
	} `json:"fds"`
}

// prune closes the descriptors that a set no longer needs. A frozen layer keeps only its read-only descriptor.
func (d *disk) prune(set descriptorSet) error {
	layer := vmm.Layer(set.ID)
	if set.ID != stateSet && layer.Disk() != d.number || layer == d.top() {
		return nil
	}
	inChain := slices.Contains(d.layers, layer)
	if !inChain && set.ID != stateSet {
		_ = d.monitor.run("blockdev-del", object{"node-name": nodeName(layer)}, nil) // it may never have been added
	}
	for _, descriptor := range set.FDs {
		if !inChain || descriptor.Access == readWrite {
			// When QEMU removes a descriptor, it may also close other unused descriptors of the set.
			err := d.monitor.run("remove-fd", object{"fdset-id": set.ID, "fd": descriptor.FD}, nil)
			if err != nil && !strings.HasSuffix(err.Error(), "' not found") {
				return err
			}
		}
	}
	return nil
}
