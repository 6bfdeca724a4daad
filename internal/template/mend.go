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
		"Run `mitos check`, and build or pull it again. An image's own template is made again on its next use.")
}

// mend verifies a template's files: those that are not sealed, or with all every one. It makes a damaged one again from its chunks,
// and drops a snapshot for which that fails. It returns what was wrong, and an error if the template cannot be served.
func (s *Store) mend(ctx context.Context, t *template, all bool) (found error, _ error) {
	unlock, err := s.making.Lock(ctx, t.dir)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if err := t.site.Hold(); err != nil {
		return nil, err
	}
	defer t.site.Release()
	if found, err = s.mendFolder(ctx, t, t.dir, all); err != nil {
		if found != nil {
			err = corrupt(t, errors.Join(found, err))
		}
		return found, err
	}
	for _, dir := range t.snapshotDirs() {
		damage, err := s.mendFolder(ctx, t, dir, all)
		for _, name := range t.diskFiles() {
			if err == nil && !sameFile(filepath.Join(t.dir, name), filepath.Join(dir, name)) {
				err = s.replace(t, dir, name, func(staged string) error { return os.Link(filepath.Join(t.dir, name), staged) })
			}
		}
		if found = errors.Join(found, damage); ctx.Err() != nil {
			return found, context.Cause(ctx)
		} else if err != nil {
			t.replacing.Lock()
			os.RemoveAll(dir)
			t.replacing.Unlock()
		}
	}
	return found, nil
}

// replace puts the file that stage makes in place of one of a template's.
func (s *Store) replace(t *template, dir, name string, stage func(path string) error) error {
	staged := filepath.Join(t.site.Staging(), "file-"+randomSuffix())
	defer os.Remove(staged)
	if err := errors.Join(stage(staged), cache.Seal(staged), dirtree.SyncOne(staged)); err != nil {
		return err
	}
	t.replacing.Lock()
	defer t.replacing.Unlock()
	return os.Rename(staged, filepath.Join(dir, name))
}

func (s *Store) mendFolder(ctx context.Context, t *template, dir string, all bool) (found, _ error) {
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
	progress.Printf(ctx, "Mending %s: %v", t.Name, found)
	maps.DeleteFunc(index, func(name string, _ store.File) bool { return damaged[name] == nil })
	work, err := t.site.Stage("mend-")
	if err != nil {
		return found, err
	}
	defer os.RemoveAll(work)
	var origin transfer.Remote
	if t.Origin != "" {
		origin, _ = s.Remotes.Reopen(ctx, t.Origin, t.Name) // this node may have all that it takes
	}
	err = s.gather(ctx, t.site, origin, func() ([]store.ID, error) {
		others, release := s.useAll()
		defer release()
		return s.newShelf(others...).assemble(ctx, index, work)
	})
	for name := range index {
		if err == nil {
			err = s.replace(t, dir, name, func(staged string) error { return os.Rename(filepath.Join(work, name), staged) })
		}
	}
	return found, err
}

// Check reads every file of every template, and mends what it can.
func (s *Store) Check(ctx context.Context, result *api.CheckResult) error {
	all, release := s.useAll()
	defer release()
	for _, t := range all {
		progress.Printf(ctx, "Checking the template %s", t.Name)
		found, err := s.mend(ctx, t, true)
		if result.Templates++; found == nil && err != nil || ctx.Err() != nil {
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
		index, _ := cache.ReadIndex(dir) // a snapshot has none
		damaged, _ := index.Damaged(ctx, dir, true)
		return len(damaged) > 0
	})
	return err
}

// Expire empties the build cache of the disks and snapshots that were last used before a time. It returns the bytes that this freed.
func (s *Store) Expire(before time.Time) (int64, error) { return s.prune(before, nil) }

func (s *Store) prune(before time.Time, damaged func(dir string) bool) (freed int64, err error) {
	for _, site := range s.Scopes.All() {
		if site.Hold() == nil {
			bytes, failure := s.cacheOf(site).Prune(before, damaged)
			freed, err = freed+bytes, errors.Join(err, failure)
			site.Release()
		}
	}
	return freed, err
}
