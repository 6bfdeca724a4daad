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
	// BuildCeiling limits the hosts that build steps can reach, whatever a template allows.
	BuildCeiling egress.Policy
	// Chunks is this node's chunk store.
	Chunks *store.Store
	// Mirrors maps an image registry to the mirror to try first.
	Mirrors map[string]string
	Remotes transfer.Remotes
}

// Store builds and holds a node's templates. It is safe for concurrent use.
type Store struct {
	Options
	flights flights
	// workLocks serialises work on one template name, one build step or one folder.
	workLocks keylock.Locks
	// cacheLocks serialises the making of one cache entry.
	cacheLocks keylock.Locks

	mu     sync.Mutex
	byName map[string]*template
}

// Open loads the stored templates, and removes the folders that an interrupted change left behind.
func Open(options Options) (*Store, error) {
	s := &Store{Options: options, byName: map[string]*template{}}
	var found []*template
	for _, scope := range s.Scopes.All() {
		entries, err := os.ReadDir(scope.Templates())
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			t := &template{scope: scope, dir: filepath.Join(scope.Templates(), entry.Name())}
			switch err := jsonfile.Read(filepath.Join(t.dir, recordFile), recordVersion, &t.record); {
			case err == nil:
				found = append(found, t)
			case errors.Is(err, os.ErrNotExist):
				s.removeFolder(t)
			default:
				s.Log.Warn("skipping a template whose record cannot be read; its files are kept", "error", err)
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

func (s *Store) cacheOf(scope *scope.Scope) cache.Cache {
	return cache.Cache{Dir: scope.Cache(), Staging: scope.Staging(), Locks: &s.cacheLocks}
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

// BuildIDs maps the name of each template that has a build ID to that ID.
func (s *Store) BuildIDs() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	ids := map[string]string{}
	for name, t := range s.byName {
		if t.BuildID != "" {
			ids[name] = t.BuildID
		}
	}
	return ids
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

// Remove deletes a template. Its sandboxes keep running, because each has its own hard links to the files.
func (s *Store) Remove(ctx context.Context, name string) error {
	s.mu.Lock()
	served := s.byName[name] != nil
	finish, err := s.retire(name)
	s.mu.Unlock()
	finish()
	if err != nil {
		return err
	}
	// A failed build may have left a scope without a template.
	forgotten, err := s.Scopes.Forget(context.WithoutCancel(ctx), name)
	if !served && !forgotten {
		return notFound(name)
	}
	return err
}

func notFound(name string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no template %.80q", name), "this server has no template of that name",
		"List them with `mitos template ls`, or make it with `mitos template build`.")
}

// stageTemplate returns a new template with an empty folder inside work. publish later moves that folder into place.
func stageTemplate(scope *scope.Scope, work string, r record) (*template, error) {
	r.Version = recordVersion
	t := &template{scope: scope, dir: filepath.Join(work, "template"), record: r}
	return t, os.MkdirAll(filepath.Join(t.dir, snapshotsDir), 0o700)
}

// publish stores a finished template and puts it in service, in place of any template of the same name.
func (s *Store) publish(t *template) error {
	t.CreatedAt = time.Now().UTC()
	if err := jsonfile.Write(filepath.Join(t.dir, recordFile), t.record); err != nil {
		return err
	}
	staged := t.dir
	t.dir = filepath.Join(t.scope.Templates(), t.Name+"."+randomSuffix())
	if err := dirtree.Publish(staged, t.dir); err != nil {
		return err
	}
	return s.serve(t)
}
