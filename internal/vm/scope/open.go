package scope

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/luks"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/vmm/process"
)

// Open returns the scopes of a state folder that this process has claimed. A nil KMS means no encryption.
// A state folder is encrypted or unencrypted for good, so that nothing is ever left in plain text by mistake.
func Open(ctx context.Context, state home.Dir, wrapper kms.KMS, log *slog.Logger) (_ *Set, err error) {
	set := &Set{state: state, log: log, stopGuard: func() {}, byID: map[string]*Scope{}}
	if wrapper == nil {
		if IsEncrypted(state) {
			return nil, api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot serve %s", state), "it is encrypted",
				"Give forkd --enable-encryption and the earlier --kms, or set MITOS_ENABLE_ENCRYPTION=true and MITOS_KMS.")
		}
		set.Node, err = set.add("", state, 0)
		return set, err
	}
	if err := empty(state.Staging()); err != nil {
		return nil, err
	}
	if err := checkNoPlainText(ctx, state); err != nil {
		return nil, err
	}
	if err := luks.Check(); err != nil {
		return nil, err
	}
	// A crash may have left a second copy of a key, which would survive the key's shredding.
	if err := os.RemoveAll(filepath.Join(state.DataKeys(), backend.Unfinished)); err != nil {
		return nil, err
	}
	set.Keys = kms.NewKeyring(wrapper, backend.Disk(state.DataKeys()))
	if err := set.openContainers(ctx); err != nil {
		set.Close()
		return nil, err
	}
	guarding, stop := context.WithCancel(context.WithoutCancel(ctx))
	var guard sync.WaitGroup
	guard.Go(func() { set.guardRoom(guarding) })
	set.stopGuard = func() { stop(); guard.Wait() }
	return set, nil
}

// IsEncrypted reports whether a state folder has been served with encryption.
func IsEncrypted(state home.Dir) bool {
	return hasContainers(state) || hasEntries(filepath.Join(state.DataKeys(), kms.Folder))
}

func hasContainers(state home.Dir) bool {
	found, _ := fs.Glob(os.DirFS(state.Containers()), "*"+completeSuffix)
	return len(found) > 0
}

// storeMayHaveObjects reports whether the state folder's chunk store has an object, or cannot be listed.
func storeMayHaveObjects(ctx context.Context, state home.Dir) bool {
	stopAtFirst := func(backend.Object) error { return fs.ErrExist }
	return backend.Disk(state.Store()).List(ctx, ".", stopAtFirst) != nil
}

func checkNoPlainText(ctx context.Context, state home.Dir) error {
	plain := slices.ContainsFunc(state.Working(), hasEntries)
	if !hasContainers(state) {
		plain = plain || hasEntries(state.Workspaces()) || storeMayHaveObjects(ctx, state)
	}
	if plain {
		return api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot encrypt %s", state), "it holds templates, sandboxes or workspaces in plain text",
			"Set MITOS_HOME to a new folder. Bring templates over with `mitos template pull`, and workspaces with `mitos ws export` and `import`.")
	}
	return nil
}

func (set *Set) openContainers(ctx context.Context) error {
	if err := os.MkdirAll(set.state.Containers(), 0o700); err != nil {
		return err
	}
	entries, err := os.ReadDir(set.state.Containers())
	if err != nil {
		return err
	}
	// The folder may be a filesystem of its own, with a lost+found.
	entries = slices.DeleteFunc(entries, fs.DirEntry.IsDir)
	// The node's container is opened first. If its key is missing, the keys were misplaced and not destroyed on purpose.
	// Opening must then fail before it ends the VMs of the other containers, whose keys are missing too.
	ofNode := func(entry fs.DirEntry) bool { return strings.HasPrefix(entry.Name(), nodeKind) }
	others := slices.DeleteFunc(slices.Clone(entries), ofNode)
	if err := store.Each(ctx, slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return !ofNode(entry) }), set.openEntry); err != nil {
		return err
	} else if opened := set.All(); len(opened) > 0 {
		set.Node = opened[0]
	} else if err := set.createNode(ctx, len(others)); err != nil {
		return err
	}
	if err := store.Each(ctx, others, set.openEntry); err != nil {
		return err
	}
	// A crash may have left files that are kept for another scope, the borrower, which has since been destroyed. Release them.
	for _, s := range set.All() {
		borrowers, _ := os.ReadDir(s.lent())
		for _, borrower := range borrowers {
			if !exists(set.container(borrower.Name(), completeSuffix).File) {
				set.endLoans(borrower.Name(), nil)
			}
		}
	}
	return nil
}

func (set *Set) openEntry(ctx context.Context, entry fs.DirEntry) error {
	switch id := strings.TrimSuffix(entry.Name(), filepath.Ext(entry.Name())); filepath.Ext(entry.Name()) {
	case partialSuffix:
		return set.shred(id)
	case completeSuffix:
		return set.openContainer(ctx, id)
	}
	return nil
}

// openContainer skips a container whose key somebody has destroyed, except for the node's container.
func (set *Set) openContainer(ctx context.Context, id string) error {
	c := set.container(id, completeSuffix)
	key, err := set.Keys.Get(ctx, id)
	switch {
	case errors.Is(err, fs.ErrNotExist) && strings.HasPrefix(id, nodeKind):
		return api.NewError(api.CodeSetupFailed, "cannot open "+c.File, "its key is gone",
			"Put the key's file back in "+filepath.Join(set.state.DataKeys(), kms.Folder)+".")
	case errors.Is(err, fs.ErrNotExist):
		set.log.Warn("leaving a container whose key is gone", "scope", id)
		if err := process.KillAllIn(home.Dir(c.Dir).VMs()); err != nil {
			return err
		}
		return c.Abandon()
	case err != nil:
		return err
	}
	open := func() error {
		err := c.Open(key)
		if err == nil {
			// An earlier daemon may have left the container marked as full.
			err = c.LimitRoom(math.MaxInt64)
		}
		if err == nil {
			_, err = set.add(id, home.Dir(c.Dir), 0)
		}
		return err
	}
	// A filesystem that has stopped replays its journal when it is mounted again. The VMs in it have lost their disks already.
	err = open()
	if hasStopped(err) {
		set.log.Warn("a container's filesystem has stopped; ending its VMs and opening it again", "scope", id, "error", err)
		if err = process.KillAllIn(home.Dir(c.Dir).VMs()); err == nil {
			err = c.Close()
		}
		if err == nil {
			err = open()
		}
	}
	if err != nil {
		return cannotUse(c, err)
	}
	return nil
}

func (set *Set) createNode(ctx context.Context, otherContainers int) error {
	keys, err := set.Keys.Scopes(ctx)
	if err != nil {
		return err
	} else if len(keys)+otherContainers > 0 {
		return api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot serve %s", set.state), "it holds encrypted data or keys, but the node's own encrypted container is missing",
			"Put "+nodeKind+"*"+completeSuffix+" back in "+set.state.Containers()+".")
	}
	if set.Node, err = set.create(ctx, nodeKind, "this node, and all that is in its chunk stores"); err == nil {
		set.Node.Release()
	}
	return err
}

// Close locks the containers. A container that a running VM uses stays open, for the next daemon.
func (set *Set) Close() {
	set.stopGuard()
	for _, s := range set.All() {
		if err := s.close(); err != nil {
			set.log.Warn("a container stays open", "scope", s.ID, "error", err)
		}
	}
}

func (s *Scope) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ID == "" || s.gone || s.holders > 0 || mayRunVMs(s.Dir) {
		return nil
	}
	borrowers, err := os.ReadDir(s.lent())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if slices.ContainsFunc(borrowers, func(borrower fs.DirEntry) bool { return mayRunVMs(home.Dir(filepath.Join(mountsDir, borrower.Name()))) }) {
		return nil
	}
	// Work that is still under way must not mistake the unmounted scope for an empty one.
	s.gone = true
	return s.set.container(s.ID, completeSuffix).Close()
}

// mayRunVMs is false only if every VM of a scope has provably ended. A stopped VM's folder does not keep a container open.
func mayRunVMs(scope home.Dir) bool {
	folders, err := os.ReadDir(scope.VMs())
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	return slices.ContainsFunc(folders, func(folder fs.DirEntry) bool { return !process.HasEnded(filepath.Join(scope.VMs(), folder.Name())) })
}
