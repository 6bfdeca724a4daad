package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/jsonfile"
)

const recordVersion = 1

// record is a pool's definition on disk. A pool outlives its daemon, and its spares do not.
type record struct {
	Version int `json:"version"`
	Definition
}

func (s *Set) file(name string) string { return filepath.Join(s.options.Dir, name+".json") }

func (s *Set) load() error {
	entries, err := os.ReadDir(s.options.Dir)
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ".json" {
			continue
		}
		var stored record
		failure := jsonfile.Read(filepath.Join(s.options.Dir, entry.Name()), recordVersion, &stored)
		if failure == nil {
			failure = precheck.PoolSize(&stored.PoolSize)
		}
		if failure != nil {
			s.options.Log.Warn("leaving a pool that cannot be read", "error", failure)
			continue
		}
		s.pools[stored.Name] = &pool{Definition: stored.Definition, stored: true}
	}
	return err
}

// Create makes a pool. It may take the place of the pool that an image got on its first use.
func (s *Set) Create(request api.PoolRequest) (api.Pool, error) {
	s.defining.Lock()
	defer s.defining.Unlock()
	if _, stored, _ := s.definition(request.Name); stored {
		return api.Pool{}, api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a pool %q", request.Name), "another pool has that name",
			"Choose another name, or resize the other pool with `mitos pool scale`.")
	}
	return s.define(Definition{PoolRequest: request})
}

// Put makes a pool, or changes the pool of that name.
func (s *Set) Put(definition Definition) error {
	s.defining.Lock()
	defer s.defining.Unlock()
	_, err := s.define(definition)
	return err
}

// Scale changes a pool's size.
func (s *Set) Scale(name string, size api.PoolSize) (api.Pool, error) {
	s.defining.Lock()
	defer s.defining.Unlock()
	definition, _, found := s.definition(name)
	if !found {
		return api.Pool{}, noPool(name)
	}
	definition.PoolSize = size
	return s.define(definition)
}

// Refresh replaces a pool's spares.
func (s *Set) Refresh(name string) (api.Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pools[name]
	if p == nil {
		return api.Pool{}, noPool(name)
	}
	p.lastUse = time.Now()
	s.empty(p)
	s.tend(p)
	return s.describe(p), nil
}

// Remove removes a pool and destroys its spares. The sandboxes that came from the pool keep running.
func (s *Set) Remove(name string) error {
	s.defining.Lock()
	defer s.defining.Unlock()
	return s.remove(name)
}

// RefreshTemplate replaces the spares of every pool that serves a template which has just been built.
func (s *Set) RefreshTemplate(templateName string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.poolsOf(templateName) {
		s.empty(p)
		s.tend(p)
	}
}

// EnsureDefault gives a template a pool of its own name and of the default size, unless a pool has that name.
func (s *Set) EnsureDefault(templateName string) error {
	s.defining.Lock()
	defer s.defining.Unlock()
	if _, _, found := s.definition(templateName); found {
		return nil
	}
	spec := api.PoolSpec{Template: templateName, PoolSize: s.options.defaultSize()}
	_, err := s.define(Definition{PoolRequest: api.PoolRequest{Name: templateName, PoolSpec: spec}})
	return err
}

// RemoveDefault removes the pool that has a template's name, before the template is removed. It fails if any other pool serves the template.
func (s *Set) RemoveDefault(templateName string) error {
	s.defining.Lock()
	defer s.defining.Unlock()
	var names []string
	s.mu.Lock()
	for _, p := range s.poolsOf(templateName) {
		names = append(names, p.Name)
	}
	s.mu.Unlock()
	for _, name := range names {
		if name != templateName {
			return service.TemplateInUse(templateName, name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	return s.remove(templateName)
}

func (s *Set) definition(name string) (_ Definition, stored, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.pools[name]; p != nil {
		return p.Definition, p.stored, true
	}
	return Definition{}, false, false
}

// define stores a definition, and then applies it. A change of anything but the size replaces the spares. It needs the defining lock.
func (s *Set) define(definition Definition) (api.Pool, error) {
	if err := jsonfile.WriteDurably(s.file(definition.Name), record{recordVersion, definition}); err != nil {
		return api.Pool{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pools[definition.Name]
	if p == nil {
		p = &pool{}
		s.pools[definition.Name] = p
	}
	resized := p.Definition
	resized.PoolSize = definition.PoolSize
	if resized != definition {
		s.empty(p)
	}
	p.Definition, p.stored, p.lastUse, p.retryAt = definition, true, time.Now(), time.Time{}
	s.shrink(p, s.desired(p)) // a size that was asked for applies without a cooldown
	s.tend(p)
	return s.describe(p), nil
}

// remove needs the defining lock.
func (s *Set) remove(name string) error {
	if _, _, found := s.definition(name); !found {
		return noPool(name)
	}
	if err := os.Remove(s.file(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.empty(s.pools[name])
	delete(s.pools, name)
	return nil
}

// poolsOf returns the pools that serve a template. It needs the lock.
func (s *Set) poolsOf(templateName string) (pools []*pool) {
	for _, p := range s.pools {
		if p.Template == templateName || p.Image != "" && template.DefaultName(p.Image) == templateName {
			pools = append(pools, p)
		}
	}
	return pools
}
