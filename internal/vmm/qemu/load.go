package qemu

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/ram"
)

func (m *machine) Restore(ctx context.Context, from vmm.State) (vmm.Machine, error) {
	return m.start(ctx, func() error {
		if err := m.load(from); err != nil {
			return err
		}
		return m.monitor.run("cont", nil, nil)
	})
}

// load fills a QEMU that has not run yet. Devices come last, since they read their queues from memory.
func (m *machine) load(from vmm.State) error {
	if err := vmm.Link(from.Dir, m.dir, m.shape.ReadOnlyFiles()...); err != nil {
		return err
	}
	if err := m.attachDisks(from); err != nil {
		return err
	}
	if err := m.loadMemory(from); err != nil {
		return err
	}
	devices, err := os.ReadFile(from.Path(vmm.DevicesFile))
	if err != nil {
		return err
	}
	if err := m.loadDevices(devices); err != nil {
		return fmt.Errorf("%w: %w", vmm.ErrRefused, err)
	}
	return nil
}

// attachDisks puts a state's files below the empty disks that QEMU was started with.
func (m *machine) attachDisks(from vmm.State) error {
	var reopened []object
	for number, name := range m.shape.ReadOnlyFiles() {
		file := fileNode(readOnlySet(number))
		file["node-name"], file["read-only"] = readOnlyNode(number)+"-file", true
		if err := m.addNode(readOnlySet(number), name, file); err != nil {
			return err
		}
		reopened = append(reopened, readOnlyDisk(number, file["node-name"]))
	}
	for disk := range m.disks {
		below, err := m.attachLayers(from, disk)
		if err != nil {
			return err
		}
		top := layerNode(firstOwnLayer(disk), below, true)
		top["file"] = fileNodeName(firstOwnLayer(disk))
		reopened = append(reopened, top)
	}
	return m.monitor.run("blockdev-reopen", object{"options": reopened}, nil)
}

// attachLayers gives QEMU the layers of one of a state's disks, and returns the highest layer.
func (m *machine) attachLayers(from vmm.State, disk int) (below vmm.Layer, _ error) {
	layers := from.LayersOf(disk)
	if len(layers) > 2*maxLayers {
		return 0, fmt.Errorf("%w: a disk has %d layers", vmm.ErrRefused, len(layers))
	}
	for depth, theirs := range layers {
		layer := vmm.FirstLayer(disk) + vmm.Layer(depth)
		if err := dirtree.Link(from.Path(theirs.File()), filepath.Join(m.dir, layer.File())); err != nil {
			return 0, err
		}
		if err := m.addNode(int(layer), layer.File(), layerNode(layer, below, false)); err != nil {
			return 0, err
		}
		below = layer
	}
	return below, nil
}

func (m *machine) addNode(set int, name string, node object) error {
	if _, err := m.addReadOnlyFile(set, name); err != nil {
		return err
	}
	return m.monitor.run("blockdev-add", node, nil)
}

// addReadOnlyFile gives QEMU one of the machine's files, and returns the descriptor that it has there.
func (m *machine) addReadOnlyFile(set int, name string) (fd int, _ error) {
	file, err := os.Open(filepath.Join(m.dir, name))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return m.monitor.addFile(set, readOnly, file)
}

func (m *machine) loadMemory(from vmm.State) error {
	image, err := ram.Open(from)
	if err != nil {
		return fmt.Errorf("%w: %w", vmm.ErrRefused, err)
	}
	defer image.Close()
	if err := m.memory.Stack.Inherit(from); err != nil {
		return err
	}
	if len(from.Upper) > 0 {
		m.memory.Upper = from.Upper
		if err := m.writeRecord(); err != nil {
			return err
		}
	}
	plan, descriptors := image.Plan(), map[string]int{}
	if err := plan.KeepFiles(m.dir); err != nil {
		return err
	}
	for _, name := range plan.Files() {
		if descriptors[name], err = m.addReadOnlyFile(stateSet, ram.MappedName(name)); err != nil {
			return err
		}
	}
	return pages.WhileIdle(m.PID, func(qemu *pages.Tracee) error { return plan.Apply(qemu, m.memory.Mapping, descriptors) })
}

// loadDevices sends QEMU the saved state of the devices, as an incoming migration that holds no RAM.
func (m *machine) loadDevices(devices []byte) error {
	reader, writer, err := os.Pipe()
	if err != nil {
		return err
	}
	defer writer.Close()
	const name = "devices"
	if err := errors.Join(m.monitor.giveFile(name, reader), reader.Close()); err != nil {
		return err
	}
	// A failed write shows as a failed load. Closing the writer ends this goroutine.
	go func() { _, _ = writer.Write(devices) }()
	if err := m.monitor.run("migrate-incoming", object{"uri": "fd:" + name}, nil); err != nil {
		return err
	}
	for {
		var machine struct{ Status string }
		if err := m.monitor.run("query-status", nil, &machine); err != nil || machine.Status != "inmigrate" {
			return err
		}
	}
}
