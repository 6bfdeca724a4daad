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

// ImportOptions holds the options for pulling or importing a template.
type ImportOptions struct {
	Name, Origin, BuildID string
	// DisksOnly ignores the snapshot that comes with the template, and takes a new one from its disks.
	// It is for untrusted sources: a VMM is less well defended against its saved state than against its guest.
	DisksOnly bool
	// Admit can refuse the template. It is called before any chunk is fetched.
	Admit func(api.TemplateSpec) error
}

// Pull copies a template from a remote, which is asked only for the chunks that this node lacks.
func (s *Store) Pull(ctx context.Context, from transfer.Remote, options ImportOptions) (api.Transfer, error) {
	if err := checkName(options.Name, options.BuildID); err != nil {
		return api.Transfer{}, err
	}
	m, err := from.Manifest(ctx)
	if err != nil {
		return api.Transfer{}, err
	}
	scope, err := s.Scopes.Template(ctx, options.Name)
	if err != nil {
		return api.Transfer{}, err
	}
	defer scope.Release()
	options.Origin = from.String()
	progress.Printf(ctx, "Pulling %s from %s", options.Name, from)
	err = s.fetchMissing(ctx, scope, from, func() ([]store.ID, error) { return s.Import(ctx, m, options) })
	return describeTransfer(options.Name, m, from), err
}

// fetchMissing calls attempt and fetches the chunks that it reports missing, until none are.
// This can take several rounds, because a local chunk may prove corrupt only when it is read.
func (s *Store) fetchMissing(ctx context.Context, scope *scope.Scope, from transfer.Remote, attempt func() ([]store.ID, error)) error {
	for round := 0; ; round++ {
		missing, err := attempt()
		switch {
		case err != nil || len(missing) == 0:
			return err
		case from == nil || round == transfer.Rounds:
			return fmt.Errorf("%d chunks are missing or %w", len(missing), store.ErrCorrupt)
		}
		progress.Printf(ctx, "  fetching %d chunks", len(missing))
		if err := s.receive(ctx, scope, func(got transfer.Sink) error { return from.Fetch(ctx, missing, got) }); err != nil {
			return err
		}
	}
}

// Receive stores the chunks that send delivers for a template, and refuses a chunk whose content does not match its ID.
// Chunks that arrived before a failure are kept.
func (s *Store) Receive(ctx context.Context, name string, send func(transfer.Sink) error) error {
	if err := CheckName(name); err != nil {
		return err
	}
	scope, err := s.Scopes.Template(ctx, name)
	if err != nil {
		return err
	}
	defer scope.Release()
	return s.receive(ctx, scope, send)
}

func (s *Store) receive(ctx context.Context, scope *scope.Scope, send func(transfer.Sink) error) error {
	writer := s.Chunks.In(scope.ID).NewWriter(context.WithoutCancel(ctx))
	defer writer.Close()
	err := send(func(id store.ID, compressed []byte) error {
		err := writer.Accept(id, compressed)
		if errors.Is(err, store.ErrCorrupt) {
			return api.NewError(api.CodeCorrupt, "the template is damaged at its source", err.Error(), "Push it again. If it is in a registry, push it to another repository.")
		}
		return err
	})
	// Flush after a failure too, so that a retry need not fetch the same chunks.
	return cmp.Or(err, writer.Flush())
}

// Import assembles the template that a manifest describes, and puts it in service.
// If this node lacks some chunks, Import only returns their IDs. Receive those chunks, and call Import again.
func (s *Store) Import(ctx context.Context, m store.Manifest, options ImportOptions) (missing []store.ID, _ error) {
	r, snap, err := parseManifest(m)
	if err != nil {
		return nil, api.Invalid("template", fmt.Sprintf("%.500s", err), "Push it again, with a mitos that is no newer than this one.")
	}
	r.Name, r.Origin, r.BuildID = options.Name, options.Origin, options.BuildID
	shape, shapeErr := r.shape(api.Resources{})
	if err := cmp.Or(checkName(r.Name, r.BuildID), shapeErr, s.Host.Offers(r.Spec.Isolation), options.Admit(r.Spec)); err != nil {
		return nil, err
	}
	unlock, err := s.lockTemplate(ctx, r.Name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	scope, err := s.Scopes.Template(ctx, r.Name)
	if err != nil {
		return nil, err
	}
	defer scope.Release()
	work, err := scope.Stage("pull-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	t, err := stageTemplate(scope, work, r)
	if err != nil {
		return nil, err
	}
	snap.Dir = t.snapshotDir(shape)
	folders := map[string]cache.Index{t.dir: selectFiles(m, "", t.diskFiles())}
	unusable := s.checkUsable(t, snap)
	if unusable == nil && !options.DisksOnly && snap.Shape.SameSize(shape) {
		folders[snap.Dir] = selectFiles(m, snapshotFolder, snap.OwnFiles())
	}
	if missing, err := s.assembleAll(ctx, scope, m, folders); err != nil || len(missing) > 0 {
		return missing, err
	}
	if folders[snap.Dir] != nil {
		if err := vmm.Link(t.dir, snap.Dir, t.diskFiles()...); err != nil {
			return nil, err
		}
		err = snap.WriteManifest()
	} else {
		progress.Printf(ctx, "Taking a new snapshot of its disks: %v", cmp.Or(unusable, errors.New("only the operator may import a snapshot")))
		_, err = s.bake(ctx, t, shape, snap.Dir)
	}
	if err != nil {
		return nil, err
	}
	return nil, s.publish(t)
}
