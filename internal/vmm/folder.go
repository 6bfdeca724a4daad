package vmm

// This file knows the layout of a machine's folder, for every driver and every release. It lets the disks
// outlive the VMM, even if the driver is not available or its record is damaged.

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vmm/qcow2"
)

// DiskFile is one file of a writable disk in a machine's folder.
type DiskFile struct {
	Name  string
	Layer Layer
}

// DiskFiles lists the files that hold the writable disks in a machine's folder, in rising order of their layers.
// A disk is one raw file that has the disk's name, or else a chain of numbered layers.
//
// A chain may still have layers that a shortening has dropped. They do no harm, since a higher layer covers all of their data.
func DiskFiles(dir string, shape Shape) (files []DiskFile, _ error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for disk, size := range shape.DiskSizes() {
		var chain []DiskFile
		for _, entry := range entries {
			layer, isLayer := ParseLayer(disk, entry.Name())
			if entry.Name() == DiskName(disk) {
				layer, isLayer = FirstLayer(disk), true
			}
			if !isLayer {
				continue
			}
			info, err := os.Stat(filepath.Join(dir, entry.Name()))
			if err != nil {
				return nil, err
			}
			// A qcow2 layer that is no larger than an empty one holds no data, and may be only half made.
			if layer.IsFirst() || info.Size() > qcow2.EmptySize(size) {
				chain = append(chain, DiskFile{entry.Name(), layer})
			}
		}
		slices.SortFunc(chain, func(a, b DiskFile) int { return cmp.Compare(a.Layer, b.Layer) })
		if len(chain) == 0 || !chain[0].Layer.IsFirst() {
			return nil, fmt.Errorf("the disk %q in %s: %w", DiskName(disk), dir, fs.ErrNotExist)
		}
		files = append(files, chain...)
	}
	return files, nil
}

// ParseLayer returns the layer of a disk that has this file name. It is the reverse of Layer.File.
func ParseLayer(disk int, file string) (_ Layer, isLayer bool) {
	number, err := strconv.Atoi(strings.TrimPrefix(file, DiskName(disk)+"."))
	layer := Layer(disk*layersPerDisk + number)
	return layer, err == nil && number > 0 && layer.File() == file
}

var (
	// diskName matches the read-only disks, the raw writable disks and their layers.
	diskName = regexp.MustCompile(`^((root|overlay\d+)\.ext4|(scratch|volume\d+)(\.\d+)?)$`)
	// runtimeName matches the files that only a running VMM needs: guest memory, sockets, Firecracker's copies of disks for snapshots,
	// and its marker files for a lost Diff and for a guest with secrets.
	runtimeName = regexp.MustCompile(`^((mapped\.)?memory(\..+)?|(qmp|agent)\.sock|(scratch|volume\d+)\.cut(\.new)?|diff\.broken|secretive)$`)
)

// RemoveRuntimeFiles deletes from the folder of a machine that has ended all that a boot from its disks does not need.
// It keeps the files that it does not know.
func RemoveRuntimeFiles(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if runtimeName.MatchString(entry.Name()) || entry.IsDir() && isJailFolder(path) {
			err = errors.Join(err, os.RemoveAll(path))
		}
	}
	return err
}

// JailID is the id that a VMM's own jailer is given. The jailer works in the machine's subfolder PROGRAM/JailID.
const JailID = "vm"

func isJailFolder(path string) bool {
	info, err := os.Lstat(filepath.Join(path, JailID))
	return err == nil && info.IsDir()
}

// SyncDisks makes a machine's disks, its folder's entries and the folder itself survive a power cut.
// A disk that has not changed since it was last synced costs next to nothing.
func SyncDisks(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var disks []string
	folders := []string{dir, filepath.Dir(dir)}
	for _, entry := range entries {
		if !diskName.MatchString(entry.Name()) {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		disks = append(disks, path)
		// A symlink leads to another filesystem: the disk store, or another scope's container.
		if entry.Type() == fs.ModeSymlink {
			target, err := os.Readlink(path)
			if err != nil {
				return err
			}
			if !slices.Contains(folders, filepath.Dir(target)) {
				folders = append(folders, filepath.Dir(target))
			}
		}
	}
	for _, path := range append(disks, folders...) {
		if err := dirtree.SyncOne(path); err != nil {
			return err
		}
	}
	return nil
}
