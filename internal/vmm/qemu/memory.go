package qemu

import (
	"context"

	"mitos.run/mitos/internal/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/internal/vmm/ram"
)

const (
	// maxPausedCopy is the most that is left to copy inside the pause. More is stored first, while the guest runs.
	maxPausedCopy = 4 << 20
	// precopyRounds bounds the chase of a guest that writes as fast as it can be copied.
	precopyRounds = 4
)

// memory finds the pages in which a guest may differ from its stack.
//
// At first those are all the pages that QEMU holds privately. Once they are many, they are added to the stack while the
// guest runs, and from then on a tracker tells which were written since. So a pause waits only for the latest writes.
type memory struct {
	process *process.Process
	mapping pages.Mapping
	stack   *ram.Stack
	// upper lists the pages that QEMU maps from a vmm.UpperFile, which the stack lacks.
	upper []sparse.Extent
	// tracker is set only while the stack has every page that the tracker counts as clean.
	tracker *pages.Tracker
	// private lists the pages that were private at the previous capture.
	private []sparse.Extent
}

// memoryCapture is the memory's part in one capture.
type memoryCapture struct {
	*memory
	// freed lists the pages that the guest has given back, until the stack has been told.
	freed  []sparse.Extent
	paused *pages.Copy
}

// beginCapture does all that can be done before the pause. Without useFiles, it writes nothing to disk.
func (m *memory) beginCapture(ctx context.Context, useFiles bool) (*memoryCapture, error) {
	private, err := m.mapping.Private()
	if err != nil {
		return nil, err
	}
	// Only the balloon takes a private page away.
	c := &memoryCapture{memory: m, freed: sparse.Subtract(m.private, private)}
	m.private = private
	changed := private
	if m.tracker != nil || len(m.upper) > 0 {
		if changed, err = m.changed(); err != nil {
			return nil, err
		}
	}
	if useFiles && sparse.Total(changed) > maxPausedCopy {
		if changed, err = c.precopy(ctx); err != nil {
			return nil, err
		}
	}
	const slack = 1 << 20
	c.paused, err = pages.NewCopy(sparse.Total(changed)*5/4 + slack)
	return c, err
}

func (m *memory) changed() ([]sparse.Extent, error) {
	if m.tracker != nil {
		return m.tracker.Written()
	}
	private, err := m.mapping.Private()
	return sparse.Union(private, m.upper), err
}

// precopy adds the changed pages to the stack while the guest runs. It returns those that are changed afterwards.
func (c *memoryCapture) precopy(ctx context.Context) (changed []sparse.Extent, err error) {
	tracker := c.tracker
	if tracker == nil {
		if tracker, err = pages.Track(c.process, c.mapping); err != nil {
			return c.changed() // this host cannot track writes, so the pause copies them all
		}
	}
	for range precopyRounds {
		// A reset forgets writes, so the tracker does not count until the stack has them.
		trusted := c.tracker != nil
		c.tracker = nil
		written, err := tracker.Reset()
		if err == nil && !trusted {
			// An earlier daemon, or a failed attempt, may have marked pages clean.
			written, err = c.changed()
		}
		if err != nil {
			return nil, err
		}
		if err := c.stack.Add(ctx, ram.Changes{Written: written, Source: c.mapping, Freed: c.freed}); err != nil {
			return nil, err
		}
		c.tracker, c.freed = tracker, nil
		if changed, err = c.changed(); err != nil || sparse.Total(changed) <= maxPausedCopy {
			return changed, err
		}
	}
	return changed, nil
}

// readChanged runs inside the pause.
func (c *memoryCapture) readChanged() error {
	changed, err := c.changed()
	if err != nil {
		return err
	}
	return c.paused.Fill(c.mapping, changed)
}

func (c *memoryCapture) save(ctx context.Context, state *vmm.State) error {
	return c.stack.Save(ctx, ram.Changes{Written: c.paused.Extents(), Source: c.paused, Freed: c.freed}, state)
}

func (c *memoryCapture) close() { c.paused.Close() }
