package ram

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

const (
	// flatFile, if a machine has it, is the stack's base in place of the vmm.MemoryFile that the machine began with.
	flatFile = "memory.latest"
	// unfinishedSuffix marks a file that is being written.
	unfinishedSuffix = ".new"
)

// Stack is a machine's memory as of its latest snapshot, which the next snapshot builds on.
//
// The files in the machine's folder are its only record, and give the right content after a crash at any step.
// Calls must not overlap, except for Close.
type Stack struct {
	dir   string
	shape vmm.Shape

	// mu guards the set of files, which a merge changes in the background.
	mu sync.Mutex
	// lastNumber is the highest number that a layer has had. It is valid once the folder has been listed.
	lastNumber int

	merger *background
}

// NewStack returns the stack in a machine's folder.
func NewStack(dir string, shape vmm.Shape) *Stack {
	return &Stack{dir: dir, shape: shape, merger: newBackground()}
}

// Inherit gives a new machine the base and the layers of the state that it is restored from, except for the files in the vault.
func (s *Stack) Inherit(from vmm.State) error {
	files := []string{vmm.MemoryFile}
	for _, number := range from.MemoryLayers {
		files = append(files, vmm.MemoryLayerFile(number))
	}
	return vmm.Link(from.Dir, s.dir, slices.DeleteFunc(files, func(name string) bool { return from.Vault[name] != nil })...)
}

// Close stops the work in the background.
func (s *Stack) Close() { s.merger.stop() }

func (s *Stack) path(name string) string { return filepath.Join(s.dir, name) }

// list describes the stack as a state. It needs the lock.
func (s *Stack) list() (state vmm.State, basePath string, _ error) {
	entries, err := os.ReadDir(s.dir)
	state, basePath = vmm.State{Place: vmm.Place{Dir: s.dir}, Shape: s.shape}, s.path(vmm.MemoryFile)
	for _, entry := range entries {
		if number, isLayer := vmm.MemoryLayerNumber(entry.Name()); isLayer {
			s.lastNumber, state.MemoryLayers = max(s.lastNumber, number), append(state.MemoryLayers, number)
		} else if entry.Name() == flatFile {
			basePath = s.path(flatFile)
		}
	}
	slices.Sort(state.MemoryLayers)
	return state, basePath, err
}

// open returns the stack's content, and the number for a new layer on top of it.
func (s *Stack) open() (_ *Image, number int, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state, basePath, err := s.list()
	if err != nil {
		return nil, 0, err
	}
	image, err := openWithBase(state, basePath)
	s.lastNumber++
	return image, s.lastNumber, err
}

// Add stores changes as a new layer, and drops the layers that this makes useless.
func (s *Stack) Add(ctx context.Context, changes Changes) error {
	merging := s.merger.isRunning()
	image, number, err := s.open()
	if err != nil {
		return err
	}
	defer image.Close()
	added, err := s.writeLayer(ctx, number, image, changes)
	if err != nil || added == nil {
		return err
	}
	image.push(added)
	if !merging {
		if err := s.dropCovered(image); err != nil {
			return err
		}
	}
	return s.shrink(ctx, image)
}

// writeLayer returns the new layer, or nil if it would replace no page.
func (s *Stack) writeLayer(ctx context.Context, number int, below *Image, changes Changes) (*layer, error) {
	name := vmm.MemoryLayerFile(number)
	file, err := s.createUnfinished(name)
	if err != nil {
		return nil, err
	}
	runs, err := writeLayer(ctx, file, below, changes)
	if err == nil && len(runs) > 0 {
		err = os.Rename(file.Name(), s.path(name))
	}
	if err != nil || len(runs) == 0 {
		return nil, errors.Join(err, file.Close(), os.Remove(file.Name()))
	}
	return &layer{name: name, file: file, runs: runs, mappable: true}, nil
}

// createUnfinished creates a file under its temporary name. It replaces any such file that a crash has left.
func (s *Stack) createUnfinished(name string) (*os.File, error) {
	path := s.path(name + unfinishedSuffix)
	file, err := sparse.Create(path)
	if errors.Is(err, fs.ErrExist) && os.Remove(path) == nil {
		return sparse.Create(path)
	}
	return file, err
}

// Save gives a state the guest's memory: the stack, with these last changes over it.
//
// If the state has a vault, the changes go there and not into the stack. So the next Save must be given the same changes again.
func (s *Stack) Save(ctx context.Context, changes Changes, state *vmm.State) error {
	if state.Vault != nil {
		return s.saveToVault(ctx, changes, state)
	}
	if err := s.Add(ctx, changes); err != nil {
		return err
	}
	if state.Flat {
		if err := s.Flatten(); err != nil {
			return err
		}
	}
	if err := s.share(state); err != nil {
		return err
	}
	if len(state.MemoryLayers) >= mergeAt {
		s.mergeInBackground()
	}
	return nil
}

func (s *Stack) saveToVault(ctx context.Context, changes Changes, state *vmm.State) error {
	if err := s.share(state); err != nil {
		return err
	}
	below, err := Open(*state)
	if err != nil {
		return err
	}
	defer below.Close()
	number := slices.Max(append([]int{0}, state.MemoryLayers...)) + 1
	state.MemoryLayers = append(state.MemoryLayers, number)
	return state.Write(vmm.MemoryLayerFile(number), func(file *os.File) error {
		_, err := writeLayer(ctx, file, below, changes)
		return err
	})
}

// share links the stack's files into a state.
func (s *Stack) share(state *vmm.State) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	own, basePath, err := s.list()
	if err != nil {
		return err
	}
	if err := dirtree.Link(basePath, state.Path(vmm.MemoryFile)); err != nil {
		return err
	}
	state.MemoryLayers = own.MemoryLayers
	return vmm.Link(s.dir, state.Dir, own.MemoryFiles()[1:]...)
}

// Flatten replaces the stack's files with one new base.
func (s *Stack) Flatten() error {
	s.merger.wait()
	image, _, err := s.open()
	if err != nil {
		return err
	}
	defer image.Close()
	if len(image.layers) == 1 {
		return nil
	}
	flat, err := s.createUnfinished(flatFile)
	if err != nil {
		return err
	}
	if err := errors.Join(image.Flatten(flat), flat.Close()); err != nil {
		return errors.Join(err, os.Remove(flat.Name()))
	}
	if err := os.Rename(flat.Name(), s.path(flatFile)); err != nil {
		return err
	}
	return s.remove(image.layers[1:])
}

// remove takes layers out of the stack. They go lowest first, so that no older page shows through in between.
func (s *Stack) remove(layers []*layer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range layers {
		if err := os.Remove(s.path(l.name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
