package ram

import (
	"context"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
)

const (
	// maxPausedCopy is the most that is left to copy inside the pause. More is stored first, while the guest runs.
	maxPausedCopy = 16 << 20
	// precopyRounds bounds the copying for a guest that writes as fast as its pages can be copied.
	precopyRounds = 4
)

// Follower reads from a VMM the pages in which its guest may differ from its Stack.
//
// At first it reads all pages that the VMM holds privately. Once there are many, it adds them to the stack while the
// guest runs, and from then on a tracker tells which pages were written since. So a pause waits only for the latest writes.
type Follower struct {
	Process *process.Process
	Mapping pages.Mapping
	Stack   *Stack
	// Upper lists the pages that the VMM maps from a vmm.UpperFile, which the stack lacks.
	Upper []sparse.Extent

	// tracker is set only while the stack has every page that the tracker counts as clean.
	tracker *pages.Tracker
	// private lists the pages that were private at the previous capture.
	private []sparse.Extent
}

// Capture is the memory's part in one snapshot.
type Capture struct {
	*Follower
	// freed lists the pages that the guest has given back, until the stack has been told.
	freed  []sparse.Extent
	paused *pages.Copy
}

// Begin starts a capture, and does all that can be done before the pause. If the place has a vault, it writes nothing to disk.
func (f *Follower) Begin(ctx context.Context, into vmm.Place) (*Capture, error) {
	private, unbacked, err := f.Mapping.Survey()
	if err != nil {
		return nil, err
	}
	// Only the balloon takes a private page away.
	c := &Capture{Follower: f, freed: sparse.Union(unbacked, sparse.Subtract(f.private, private))}
	f.private = private
	changed := private
	if f.tracker != nil || len(f.Upper) > 0 {
		if changed, err = f.changed(); err != nil {
			return nil, err
		}
	}
	if into.Vault == nil && sparse.Total(changed) > maxPausedCopy {
		if changed, err = c.precopy(ctx); err != nil {
			return nil, err
		}
	}
	const slack = 1 << 20
	c.paused, err = pages.NewCopy(sparse.Total(changed)*5/4 + slack)
	return c, err
}

func (f *Follower) changed() ([]sparse.Extent, error) {
	if f.tracker != nil {
		return f.tracker.Written()
	}
	private, err := f.Mapping.Private()
	return sparse.Union(private, f.Upper), err
}

// precopy adds the changed pages to the stack while the guest runs. It returns the pages that have changed again since.
func (c *Capture) precopy(ctx context.Context) (changed []sparse.Extent, _ error) {
	// Tracking is set up each time, since Firecracker's balloon replaces parts of the mapping.
	tracker, err := pages.Track(c.Process, c.Mapping)
	if err != nil {
		return c.changed() // this host cannot track writes, so the pause copies them all
	}
	for range precopyRounds {
		// A reset forgets writes, so the tracker is not trusted until the stack has the written pages.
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
		if err := c.Stack.Add(ctx, Changes{Written: written, Source: c.Mapping, Freed: c.freed}); err != nil {
			return nil, err
		}
		c.tracker, c.freed = tracker, nil
		if changed, err = c.changed(); err != nil || sparse.Total(changed) <= maxPausedCopy {
			return changed, err
		}
	}
	return changed, nil
}

// ReadChanged copies the remaining pages. It runs inside the pause, once the VMM has stopped writing guest memory.
func (c *Capture) ReadChanged() error {
	changed, err := c.changed()
	if err != nil {
		return err
	}
	return c.paused.Fill(c.Mapping, changed)
}

// Save gives a state the memory that the guest had in the pause.
func (c *Capture) Save(ctx context.Context, state *vmm.State) error {
	return c.Stack.Save(ctx, Changes{Written: c.paused.Extents(), Source: c.paused, Freed: c.freed}, state)
}

// Close frees the copied pages.
func (c *Capture) Close() { c.paused.Close() }
