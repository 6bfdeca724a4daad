package fuzztest

import (
	"bytes"
	"context"
	"io/fs"
	"strings"
	"sync"

	"mitos.run/mitos/internal/storage/store/backend"
)

// Memory is a chunk store's backend that keeps its objects in memory. With a disk, a fuzzer would spend all its time on syncs.
type Memory struct{ objects sync.Map }

// Put implements backend.Backend.
func (m *Memory) Put(_ context.Context, name string, data []byte) error {
	m.objects.Store(name, bytes.Clone(data))
	return nil
}

// Create implements backend.Backend.
func (m *Memory) Create(_ context.Context, name string, data []byte) error {
	if _, there := m.objects.LoadOrStore(name, bytes.Clone(data)); there {
		return fs.ErrExist
	}
	return nil
}

// Get implements backend.Backend.
func (m *Memory) Get(_ context.Context, name string) ([]byte, error) {
	if data, there := m.objects.Load(name); there {
		return data.([]byte), nil
	}
	return nil, fs.ErrNotExist
}

// Stat implements backend.Backend.
func (m *Memory) Stat(ctx context.Context, name string) (backend.Object, error) {
	data, err := m.Get(ctx, name)
	return backend.Object{Name: name, Size: int64(len(data))}, err
}

// Delete implements backend.Backend.
func (m *Memory) Delete(_ context.Context, name string) error {
	m.objects.Delete(name)
	return nil
}

// Erase implements backend.Backend.
func (m *Memory) Erase(ctx context.Context, name string) error { return m.Delete(ctx, name) }

// List implements backend.Backend. Listing the folder "." gives every object.
func (m *Memory) List(_ context.Context, folder string, each func(backend.Object) error) (err error) {
	for name, data := range m.objects.Range {
		if err == nil && (folder == "." || strings.HasPrefix(name.(string), folder+"/")) {
			err = each(backend.Object{Name: name.(string), Size: int64(len(data.([]byte)))})
		}
	}
	return err
}
