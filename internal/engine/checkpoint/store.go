package checkpoint

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/stage"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/inuse"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// Store is safe for concurrent use.
type Store struct {
	scopes *scope.Set
	key    *secret.Key
	// families maps each checkpoint's id to the scope that holds it, so that a lookup need not try every scope.
	families sync.Map
	inUse    inuse.Set
}

// Open finds the checkpoints in a node's scopes. The key encrypts the checkpoints that hold secrets.
func Open(scopes *scope.Set, key *secret.Key) (*Store, error) {
	s := &Store{scopes: scopes, key: key}
	return s, s.each(func(id string, family *scope.Scope) { s.families.Store(id, family) })
}

// Save makes a staged snapshot a checkpoint, in one step that survives a power cut. If it fails, there is no checkpoint.
func (s *Store) Save(staged *snapshot.Snapshot, record Record) error {
	family := s.scopes.Of(staged.Dir)
	if err := jsonfile.Write(filepath.Join(staged.Dir, recordFile), record); err != nil {
		return err
	}
	target := filepath.Join(family.Checkpoints(), record.ID)
	if err := stage.Publish(staged, target, s.key); err != nil {
		return errors.Join(err, os.RemoveAll(target))
	}
	s.families.Store(record.ID, family)
	return nil
}

// Read returns a checkpoint's record.
func (s *Store) Read(id string) (record Record, _ error) {
	if api.CheckName(id) != nil {
		return record, service.NoCheckpoint(id)
	}
	err := jsonfile.Read(filepath.Join(s.dir(id), recordFile), recordVersion, &record)
	if errors.Is(err, fs.ErrNotExist) {
		err = service.NoCheckpoint(id)
	} else if errors.Is(err, jsonfile.ErrNewer) {
		err = api.NewError(api.CodeIncompatibleSnapshot, "cannot open the checkpoint", err.Error(), "Upgrade mitos.")
	}
	return record, err
}

// Describe returns a checkpoint as users see it.
func (s *Store) Describe(id string) (api.Checkpoint, error) {
	record, err := s.Read(id)
	if err != nil {
		return api.Checkpoint{}, err
	}
	return api.Checkpoint{
		ID: record.ID, Sandbox: record.Sandbox, Image: record.Image, Template: record.Template, Org: record.Org,
		CreatedAt: record.CreatedAt, Ephemeral: record.Ephemeral, Metadata: record.Metadata, SizeBytes: s.scopes.UniqueBytes(s.dir(id)),
	}, nil
}

// OpenSnapshot returns a checkpoint's snapshot as it is stored, which may be encrypted.
func (s *Store) OpenSnapshot(id string) (*snapshot.Snapshot, error) { return snapshot.Open(s.dir(id)) }

// WithSnapshot calls use with a staged copy of a checkpoint's snapshot, ready for a restore.
func (s *Store) WithSnapshot(record Record, use func(*snapshot.Snapshot) error) error {
	return stage.With(s.family(record.ID), record.Secrets, func(place vmm.Place) error {
		from, err := s.OpenSnapshot(record.ID)
		if err == nil {
			from, err = stage.Borrow(from, place, s.key)
		}
		if err != nil {
			_, removed := s.Read(record.ID)
			return cmp.Or(removed, err)
		}
		return use(from)
	})
}

// IDs lists every checkpoint.
func (s *Store) IDs() (ids []string, _ error) {
	err := s.each(func(id string, _ *scope.Scope) { ids = append(ids, id) })
	return ids, err
}

// Exists reports false only for a checkpoint that is certainly not there.
func (s *Store) Exists(id string) bool {
	_, err := os.Stat(s.dir(id))
	return !errors.Is(err, fs.ErrNotExist)
}

// Remaining returns a copy of ids without the checkpoints that have been removed.
func (s *Store) Remaining(ids []string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !s.Exists(id) })
}

// Use keeps RemoveIfUnneeded from removing these checkpoints until release is called.
func (s *Store) Use(ids ...string) (release func()) { return s.inUse.Use(ids...) }

// RemoveIfUnneeded removes an ephemeral checkpoint, unless it is in use or isNeeded says that something refers to it.
func (s *Store) RemoveIfUnneeded(id string, isNeeded func(id string) bool) error {
	if record, err := s.Read(id); err != nil || !record.Ephemeral {
		return nil //nolint:nilerr // A checkpoint that cannot be read is kept.
	}
	_, err := s.inUse.RemoveIfUnused(id, func() error {
		if isNeeded(id) {
			return nil
		}
		return s.Remove(id)
	})
	if api.HasCode(err, api.CodeNotFound) {
		return nil
	}
	return err
}

// Remove removes a checkpoint in one step, by moving its folder to the staging folder first. It works on a full disk.
func (s *Store) Remove(id string) error {
	if _, err := s.Read(id); err != nil {
		return err
	}
	family := s.family(id)
	if family.Hold() != nil {
		return service.NoCheckpoint(id)
	}
	defer family.Release()
	staged := filepath.Join(family.Staging(), id)
	if err := os.Rename(s.dir(id), staged); errors.Is(err, fs.ErrNotExist) {
		return service.NoCheckpoint(id)
	} else if err != nil {
		return err
	}
	s.families.Delete(id)
	return os.RemoveAll(staged)
}

// family returns the scope that holds a checkpoint. For an unknown id it returns the node's scope, where the lookup then fails.
func (s *Store) family(id string) *scope.Scope {
	if family, known := s.families.Load(id); known {
		return family.(*scope.Scope)
	}
	return s.scopes.Node
}

func (s *Store) dir(id string) string { return filepath.Join(s.family(id).Checkpoints(), id) }

func (s *Store) each(visit func(id string, family *scope.Scope)) error {
	for _, family := range s.scopes.All() {
		entries, err := os.ReadDir(family.Checkpoints())
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // the scope may have just been shredded
			return err
		}
		for _, entry := range entries {
			visit(entry.Name(), family)
		}
	}
	return nil
}
