package template

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/dirtree"
)

func corrupt(t *template, cause error) *api.Error {
	return api.NewError(api.CodeCorrupt, fmt.Sprintf("the template %s is damaged", t.Name), cause.Error(),
		"Run `mitos check`, and build or pull it again. An image's default template is rebuilt on its next use.")
}

// repair verifies a template's files: every file if all is set, and otherwise only the files that are not sealed.
// It rebuilds a damaged file from its chunks, and deletes a snapshot whose files cannot be rebuilt.
// It returns the damage that it found, and an error if the template cannot be served.
func (s *Store) repair(ctx context.Context, t *template, all bool) (found error, _ error) {
	unlock, err := s.workLocks.Lock(ctx, t.dir)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if err := t.scope.Hold(); err != nil {
		return nil, err
	}
	defer t.scope.Release()
	if found, err = s.repairFolder(ctx, t, t.dir, all); err != nil {
		if found != nil {
			err = corrupt(t, errors.Join(found, err))
		}
		return found, err
	}
	for _, dir := range t.snapshotDirs() {
		damage, err := s.repairFolder(ctx, t, dir, all)
		for _, name := range t.diskFiles() {
			if err == nil && !sameFile(filepath.Join(t.dir, name), filepath.Join(dir, name)) {
				err = s.replace(t, dir, name, func(staged string) error { return os.Link(filepath.Join(t.dir, name), staged) })
			}
		}
		found = errors.Join(found, damage)
		if ctx.Err() != nil {
			return found, context.Cause(ctx)
		} else if err != nil {
			t.replacing.Lock()
			os.RemoveAll(dir)
			t.replacing.Unlock()
		}
	}
	return found, nil
}

// replace atomically replaces one of a template's files. The function stage creates the new file at the path that it is given.
func (s *Store) replace(t *template, dir, name string, stage func(path string) error) error {
	staged := filepath.Join(t.scope.Staging(), "file-"+randomSuffix())
	defer os.Remove(staged)
	if err := stage(staged); err != nil {
		return err
	}
	if err := cache.Seal(staged); err != nil {
		return err
	}
	if err := dirtree.SyncOne(staged); err != nil {
		return err
	}
	t.replacing.Lock()
	defer t.replacing.Unlock()
	return os.Rename(staged, filepath.Join(dir, name))
}

func (s *Store) repairFolder(ctx context.Context, t *template, dir string, all bool) (found, _ error) {
	index, err := cache.ReadIndex(dir)
	if err != nil {
		return err, err
	}
	damaged, err := index.Damaged(ctx, dir, all)
	if err != nil || len(damaged) == 0 {
		return nil, err
	}
	found = errors.Join(slices.Collect(maps.Values(damaged))...)
	s.Log.Warn("a template is damaged", "template", t.Name, "error", found)
	progress.Printf(ctx, "Repairing %s: %v", t.Name, found)
	maps.DeleteFunc(index, func(name string, _ store.File) bool { return damaged[name] == nil })
	work, err := t.scope.Stage("mend-")
	if err != nil {
		return found, err
	}
	defer os.RemoveAll(work)
	var origin transfer.Remote
	if t.Origin != "" {
		origin, _ = s.Remotes.Reopen(ctx, t.Origin, t.Name) // on failure, this node may still have every chunk
	}
	err = s.fetchMissing(ctx, t.scope, origin, func() ([]store.ID, error) {
		others, release := s.useAll()
		defer release()
		return s.newChunkFinder(others...).assemble(ctx, index, work)
	})
	for name := range index {
		if err == nil {
			err = s.replace(t, dir, name, func(staged string) error { return os.Rename(filepath.Join(work, name), staged) })
		}
	}
	return found, err
}

// Check reads every file of every template and repairs what it can. It also removes damaged entries from the build cache.
func (s *Store) Check(ctx context.Context, result *api.CheckResult) error {
	all, release := s.useAll()
	defer release()
	for _, t := range all {
		progress.Printf(ctx, "Checking the template %s", t.Name)
		found, err := s.repair(ctx, t, true)
		result.Templates++
		if found == nil && err != nil || ctx.Err() != nil {
			return errors.Join(err, context.Cause(ctx))
		} else if found == nil {
			continue
		}
		problem := api.Problem{What: "the template " + t.Name, Cause: found.Error(), Repaired: true}
		if err != nil && strings.HasPrefix(t.Name, defaultPrefix) {
			s.discard(t)
		} else if err != nil {
			problem.Repaired, problem.Remediation = false, "Build or pull it again. Until then it is not served."
		}
		result.Problems = append(result.Problems, problem)
	}
	_, err := s.prune(time.Time{}, func(dir string) bool {
		index, _ := cache.ReadIndex(dir) // a cached snapshot has no index, and is not checked
		damaged, _ := index.Damaged(ctx, dir, true)
		return len(damaged) > 0
	})
	return err
}

// Expire removes from the build cache the disks and snapshots that were last used before a time. It returns the bytes freed.
func (s *Store) Expire(before time.Time) (int64, error) { return s.prune(before, nil) }

func (s *Store) prune(before time.Time, damaged func(dir string) bool) (freed int64, err error) {
	for _, scope := range s.Scopes.All() {
		if scope.Hold() == nil {
			bytes, failure := s.cacheOf(scope).Prune(before, damaged)
			freed, err = freed+bytes, errors.Join(err, failure)
			scope.Release()
		}
	}
	return freed, err
}
