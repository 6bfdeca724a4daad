package qemu

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

// disk is a writable disk: a chain of layers, of which only the top is written.
// A cut freezes the top and starts another, in constant time. Only QEMU knows the current chain: see readChain.
type disk struct {
	monitor *monitor
	dir     string
	number  int
	size    int64
	layers  []vmm.Layer
}

func (d *disk) top() vmm.Layer { return d.layers[len(d.layers)-1] }

// cut freezes the top layer, unless the layer is still empty. It runs before the pause, so that
// it seldom has anything to do when it runs again inside the pause.
func (d *disk) cut() error {
	info, err := os.Stat(filepath.Join(d.dir, d.top().File()))
	if err != nil || !d.top().IsFirst() && info.Size() <= qcow2.EmptySize(d.size) {
		return err
	}
	next := d.top() + 1
	writer, err := createLayer(d.dir, next, d.size)
	if err != nil {
		return err
	}
	defer writer.Close()
	reader, err := os.Open(writer.Name())
	if err != nil {
		return err
	}
	defer reader.Close()
	for access, file := range map[string]*os.File{readWrite: writer, readOnly: reader} {
		if _, err := d.monitor.addFile(int(next), access, file); err != nil {
			return err
		}
	}
	if err := d.monitor.run("blockdev-add", layerNode(next, 0, true), nil); err != nil {
		return err
	}
	if err := d.monitor.run("blockdev-snapshot", object{"node": nodeName(d.top()), "overlay": nodeName(next)}, nil); err != nil {
		return err
	}
	d.layers = append(d.layers, next)
	return nil
}

// share links the frozen layers into dir, once the kernel has confirmed that nothing can write them.
func (d *disk) share(dir string) ([]vmm.Layer, error) {
	frozen := slices.Clone(d.layers[:len(d.layers)-1])
	if len(frozen) == 0 {
		return nil, errors.New("QEMU did not cut the disk")
	}
	for _, layer := range frozen {
		if err := awaitNoWriter(filepath.Join(d.dir, layer.File())); err != nil {
			return nil, err
		}
	}
	return frozen, vmm.Link(d.dir, dir, layerFiles(frozen)...)
}

// awaitNoWriter takes a read lease, which is granted only if no process has the file open for writing.
// It retries, since a process that this one has just forked holds copies of its descriptors until exec.
func awaitNoWriter(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(time.Millisecond) {
		if _, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err == nil {
			_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
			return err
		}
		if !errors.Is(err, unix.EAGAIN) || time.Now().After(deadline) {
			return fmt.Errorf("cannot confirm that QEMU has stopped writing %s: %w", path, err)
		}
	}
}

// disks are a machine's writable disks, by number.
type disks []*disk

func (all disks) each(do func(*disk) error) error {
	for _, d := range all {
		if err := do(d); err != nil {
			return err
		}
	}
	return nil
}
