package template

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm"
)

// Arrival says how to take in a template from elsewhere.
type Arrival struct {
	Name, Origin, BuildID string
	// DisksOnly takes a new snapshot in place of the one that comes with it. A VMM is less guarded against its saved state than against its guest.
	DisksOnly bool
	// Admit may refuse it, before any chunk moves.
	Admit func(api.TemplateSpec) error
}

// Pull copies a template from a remote, which is asked only for the chunks that this node lacks.
func (s *Store) Pull(ctx context.Context, from transfer.Remote, arrival Arrival) (api.Transfer, error) {
	if err := checkName(arrival.Name, arrival.BuildID); err != nil {
		return api.Transfer{}, err
	}
	m, err := from.Manifest(ctx)
	if err != nil {
		return api.Transfer{}, err
	}
	site, err := s.Scopes.Template(ctx, arrival.Name)
	if err != nil {
		return api.Transfer{}, err
	}
	defer site.Release()
	arrival.Origin = from.String()
	progress.Printf(ctx, "Pulling %s from %s", arrival.Name, from)
	err = s.gather(ctx, site, from, func() ([]store.ID, error) { return s.Import(ctx, m, arrival) })
	return describeTransfer(arrival.Name, m, from), err
}

// gather fetches what attempt says is missing, until nothing is. A chunk may turn out corrupt only when it is read.
func (s *Store) gather(ctx context.Context, site *scope.Scope, from transfer.Remote, attempt func() ([]store.ID, error)) error {
	for round := 0; ; round++ {
		missing, err := attempt()
		switch {
		case err != nil || len(missing) == 0:
			return err
		case from == nil || round == transfer.Rounds:
			return fmt.Errorf("%d chunks are missing or %w", len(missing), store.ErrCorrupt)
		}
		progress.Printf(ctx, "  fetching %d chunks", len(missing))
		if err := s.receive(ctx, site, func(got transfer.Sink) error { return from.Fetch(ctx, missing, got) }); err != nil {
			return err
		}
	}
}

// Receive stores the chunks that send gives for a template, and refuses any that is not what its ID says. What arrived before a failure stays.
func (s *Store) Receive(ctx context.Context, name string, send func(transfer.Sink) error) error {
	if err := CheckName(name); err != nil {
		return err
	}
	site, err := s.Scopes.Template(ctx, name)
	if err != nil {
		return err
	}
	defer site.Release()
	return s.receive(ctx, site, send)
}

func (s *Store) receive(ctx context.Context, site *scope.Scope, send func(transfer.Sink) error) error {
	writer := s.Chunks.In(site.ID).NewWriter(context.WithoutCancel(ctx))
	defer writer.Close()
	err := send(func(id store.ID, compressed []byte) error {
		err := writer.Accept(id, compressed)
		if errors.Is(err, store.ErrCorrupt) {
			return api.NewError(api.CodeCorrupt, "the template is damaged at its source", err.Error(), "Push it again, to another repository if it is in a registry.")
		}
		return err
	})
	return cmp.Or(err, writer.Flush())
}

// Import serves the template of a manifest, unless it returns chunks that must be received first.
func (s *Store) Import(ctx context.Context, m store.Manifest, arrival Arrival) (missing []store.ID, _ error) {
	r, taken, err := readBundle(m)
	if err != nil {
		return nil, api.Invalid("template", fmt.Sprintf("%.500s", err), "Push it again, with a mitos that is no newer than this one.")
	}
	r.Name, r.Origin, r.Edition = arrival.Name, arrival.Origin, arrival.BuildID
	shape, badShape := r.shape(api.Resources{})
	if err := cmp.Or(checkName(r.Name, r.Edition), badShape, s.Host.Offers(r.Spec.Isolation), arrival.Admit(r.Spec)); err != nil {
		return nil, err
	}
	unlock, err := s.lockTemplate(ctx, r.Name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	site, err := s.Scopes.Template(ctx, r.Name)
	if err != nil {
		return nil, err
	}
	defer site.Release()
	work, err := site.Stage("pull-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	t, err := stage(site, work, r)
	if err != nil {
		return nil, err
	}
	taken.Dir = t.snapshotDir(shape)
	folders := map[string]cache.Index{t.dir: pick(m, "", t.diskFiles())}
	unfit := s.checkFit(t, taken)
	if unfit == nil && !arrival.DisksOnly && taken.Shape == shape {
		folders[taken.Dir] = pick(m, snapshotFolder, taken.OwnFiles())
	}
	if missing, err := s.assembleAll(ctx, site, m, folders); err != nil || len(missing) > 0 {
		return missing, err
	}
	if folders[taken.Dir] != nil {
		err = errors.Join(vmm.Link(t.dir, taken.Dir, t.diskFiles()...), taken.WriteManifest())
	} else {
		progress.Printf(ctx, "Taking a new snapshot of its disks: %v", cmp.Or(unfit, errors.New("only the operator may bring one in")))
		_, err = s.bake(ctx, t, shape, taken.Dir)
	}
	if err != nil {
		return nil, err
	}
	return nil, s.publish(t)
}
