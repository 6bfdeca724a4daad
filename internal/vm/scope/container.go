package scope

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/luks"
	"mitos.run/mitos/internal/util/dirtree"
)

const (
	// mountsDir never changes, since symlinks lead there. It is outside the state folder, so that a backup reads no plain text.
	mountsDir = "/run/mitos"

	completeSuffix = ".luks"
	// partialSuffix marks a container that is being made or shredded. After a crash, it is shredded.
	partialSuffix = ".partial"
)

func (set *Set) container(id, suffix string) luks.Container {
	return luks.Container{File: filepath.Join(set.state.Containers(), id+suffix), Name: "mitos-" + id, Dir: filepath.Join(mountsDir, id)}
}

// rename changes a container's suffix, durably.
func (set *Set) rename(id, from, to string) error {
	if err := os.Rename(set.container(id, from).File, set.container(id, to).File); err != nil {
		return err
	}
	return dirtree.SyncOne(set.state.Containers())
}

// create makes a new scope, and holds it for the caller.
func (set *Set) create(ctx context.Context, kind, owner string) (_ *Scope, err error) {
	id := kind + strings.ToLower(rand.Text()[:16])
	staged := set.container(id, partialSuffix)
	if err := set.checkRoom(); err != nil {
		return nil, err
	} else if err := os.WriteFile(staged.File, nil, 0o600); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, set.shred(id))
		}
	}()
	if err := set.Keys.Ensure(ctx, id, owner); err != nil {
		return nil, err
	}
	key, err := set.Keys.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	if err := staged.Create(key); err != nil {
		return nil, cannotUse(staged, err)
	}
	if err := set.rename(id, partialSuffix, completeSuffix); err != nil {
		return nil, err
	}
	return set.add(id, home.Dir(staged.Dir), 1)
}

func cannotUse(c luks.Container, err error) error {
	if api.HasCode(err, api.CodeSetupFailed) {
		return err
	}
	return api.NewError(api.CodeSetupFailed, "cannot use the container "+c.File, err.Error(),
		"Run `modprobe -a dm_crypt loop xts`, and see what `dmesg` says. To start without a container that is damaged, move its key out of data-keys/.")
}

// add registers a scope whose folder is mounted, and removes the unfinished work that an earlier daemon left in it.
func (set *Set) add(id string, dir home.Dir, holders int) (*Scope, error) {
	s := &Scope{ID: id, Dir: dir, set: set, holders: holders}
	folders := s.Working()
	if s.is(templateKind) || s.is(nodeKind) {
		folders = append(folders, s.lent())
	}
	// The chmod detects a filesystem that has stopped, whose reads may still succeed from its cache. It needs no free space.
	err := errors.Join(empty(s.Staging()), os.Chmod(s.Staging(), 0o700))
	for _, folder := range folders {
		err = errors.Join(err, os.MkdirAll(folder, 0o700))
	}
	if err != nil {
		return nil, err
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	set.byID[id] = s
	return s, nil
}

// shred destroys a scope's key, which makes its data unreadable, and then removes the container to give its space back.
func (set *Set) shred(id string) error {
	set.mu.Lock()
	delete(set.byID, id)
	set.mu.Unlock()
	if err := set.rename(id, completeSuffix, partialSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	partial := set.container(id, partialSuffix)
	if err := errors.Join(set.Keys.Destroy(context.Background(), id), partial.Abandon()); err != nil {
		return err
	}
	set.log.Info("scope shredded", "scope", id)
	return os.Remove(partial.File)
}
