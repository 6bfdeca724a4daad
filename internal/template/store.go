package template

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/keylock"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
)

// Options configures a Store.
type Options struct {
	Home   home.Dir
	Scopes *scope.Set
	Host   *vm.Host
	Agent  Agent
	Log    *slog.Logger
	// BuildCeiling bounds what build steps reach, whatever their templates say.
	BuildCeiling egress.Policy
	// Chunks is the node's own store.
	Chunks *store.Store
	// Mirrors holds the registry to try first for each that has one.
	Mirrors map[string]string
	Remotes transfer.Remotes
}

// Store holds a node's templates.
type Store struct {
	Options
	flights flights
	// making has a turn for each template's name, and for each step's key. caching has one for each entry of a cache.
	making, caching keylock.Locks

	mu     sync.Mutex
	byName map[string]*template
}

// Open reads the stored templates, and removes what an interrupted change left.
func Open(options Options) (*Store, error) {
	s := &Store{Options: options, byName: map[string]*template{}}
	var found []*template
	for _, site := range s.Scopes.All() {
		entries, err := os.ReadDir(site.Templates())
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			t := &template{site: site, dir: filepath.Join(site.Templates(), entry.Name())}
			switch err := jsonfile.Read(filepath.Join(t.dir, recordFile), recordVersion, &t.record); {
			case err == nil:
				found = append(found, t)
			case errors.Is(err, os.ErrNotExist):
				s.removeFolder(t)
			default:
				s.Log.Warn("leaving a template that cannot be read", "error", err)
			}
		}
	}
	slices.SortFunc(found, func(a, b *template) int { return a.CreatedAt.Compare(b.CreatedAt) })
	for _, t := range found {
		if err := s.serve(t); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Store) cacheOf(site *scope.Scope) cache.Cache {
	return cache.Cache{Dir: site.Cache(), Staging: site.Staging(), Locks: &s.caching}
}

// List describes every template.
func (s *Store) List() []api.Template {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []api.Template{}
	for _, t := range s.byName {
		list = append(list, t.describe())
	}
	slices.SortFunc(list, func(a, b api.Template) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// BuildIDs returns that of each template which has one.
func (s *Store) BuildIDs() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	editions := map[string]string{}
	for name, t := range s.byName {
		if t.Edition != "" {
			editions[name] = t.Edition
		}
	}
	return editions
}

// Get describes one template.
func (s *Store) Get(name string) (api.Template, error) {
	t := s.use(named(name))
	if t == nil {
		return api.Template{}, notFound(name)
	}
	defer s.release(t)
	return t.describe(), nil
}

// Remove deletes a template. Its sandboxes run on, since each has its own links to the files.
func (s *Store) Remove(ctx context.Context, name string) error {
	s.mu.Lock()
	served := s.byName[name] != nil
	finish, err := s.retire(name)
	s.mu.Unlock()
	if finish(); err != nil {
		return err
	}
	// A build that failed may have left a scope, and no template.
	forgotten, err := s.Scopes.Forget(context.WithoutCancel(ctx), name)
	if !served && !forgotten {
		return notFound(name)
	}
	return err
}

func notFound(name string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no template %.80q", name), "none of that name is built on this server",
		"List them with `mitos template ls`, or make it with `mitos template build`.")
}

// stage returns a template that has a folder in work, and nothing in it yet.
func stage(site *scope.Scope, work string, r record) (*template, error) {
	r.Version = recordVersion
	t := &template{site: site, dir: filepath.Join(work, "template"), record: r}
	return t, os.MkdirAll(filepath.Join(t.dir, snapshotsDir), 0o700)
}

// publish stores a finished build and serves it, in place of any of the same name.
func (s *Store) publish(t *template) error {
	t.CreatedAt = time.Now().UTC()
	if err := jsonfile.Write(filepath.Join(t.dir, recordFile), t.record); err != nil {
		return err
	}
	staged := t.dir
	t.dir = filepath.Join(t.site.Templates(), t.Name+"."+randomSuffix())
	if err := dirtree.Publish(staged, t.dir); err != nil {
		return err
	}
	return s.serve(t)
}
