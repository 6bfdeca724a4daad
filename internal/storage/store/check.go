package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"
)

// Checked is what a check has read, and what it found.
type Checked struct {
	Manifests, Chunks int
	// Damaged says what is wrong with each damaged manifest, by its name.
	Damaged map[string]error
}

// scrub reads each chunk that is not in verdicts yet, and records there its damage, or nil.
// It carries on after damage, since a writer trusts every corrupt chunk that has not been read and moved aside.
func (s *Store) scrub(ctx context.Context, ids []ID, verdicts map[ID]error) error {
	var mu sync.Mutex
	return Each(ctx, ids, func(ctx context.Context, id ID) error {
		mu.Lock()
		_, done := verdicts[id]
		mu.Unlock()
		if done {
			return nil
		}
		_, err := s.Chunk(ctx, id)
		if err != nil && !Damaged(err) {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		verdicts[id] = err
		return nil
	})
}

// Verify reads all of these chunks, and returns the first damage.
func (s *Store) Verify(ctx context.Context, ids []ID) error {
	verdicts := map[ID]error{}
	err := s.scrub(ctx, ids, verdicts)
	for _, id := range ids {
		err = cmp.Or(err, verdicts[id])
	}
	return err
}

// Check reads every chunk that a manifest keeps.
func (s *Store) Check(ctx context.Context) (Checked, error) {
	checked := Checked{Damaged: map[string]error{}}
	verdicts := map[ID]error{}
	err := s.List(ctx, "", func(name string, _ time.Time) error {
		m, damage := s.Manifest(ctx, name)
		var ids []ID
		if damage == nil {
			ids, damage = s.Kept(ctx, m)
		}
		if err := s.scrub(ctx, ids, verdicts); err != nil {
			return err
		}
		bad := 0
		for _, id := range ids {
			if verdict := verdicts[id]; errors.Is(verdict, ErrCorrupt) || verdict != nil && !m.Partial {
				bad++
			}
		}
		if bad > 0 {
			damage = fmt.Errorf("%d of its %d chunks are missing or %w", bad, len(ids), ErrCorrupt)
		}
		// A manifest that was removed meanwhile may rightly have lost its chunks.
		if _, gone := s.Manifest(ctx, name); damage != nil && !errors.Is(gone, fs.ErrNotExist) {
			checked.Damaged[name] = damage
		}
		checked.Manifests++
		return nil
	})
	checked.Chunks = len(verdicts)
	return checked, err
}
