package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
)

// newDir returns the folder of a VM to come. A new sandbox takes its name as its id.
func newDir(family *scope.Scope) string {
	return filepath.Join(family.VMs(), service.SandboxIDPrefix+randomID())
}

func randomID() string { return strings.ToLower(rand.Text()[:12]) }

// restoreAll fills a reservation with forks that are restored, in parallel, from one snapshot.
func (e *Engine) restoreAll(ctx context.Context, from *snapshot.Snapshot, seed record, room *reservation) ([]api.Sandbox, error) {
	made := make([]*sandbox, room.count)
	group, restoring := errgroup.WithContext(ctx)
	for i := range made {
		group.Go(func() (err error) {
			made[i], err = e.restoreFork(restoring, from, seed.heritage)
			return err
		})
	}
	err := group.Wait()
	e.wantBlanks(from, seed.Berth, len(made))
	return e.handOver(ctx, slices.DeleteFunc(made, func(s *sandbox) bool { return s == nil }), seed, room, err)
}

// restoreFork is restore under the volumes' fork policies.
func (e *Engine) restoreFork(ctx context.Context, from *snapshot.Snapshot, of heritage) (*sandbox, error) {
	var as guest.Identity
	var cloned []int
	for i, volume := range of.Defaults.Disks() {
		switch volume.ForkPolicy {
		case api.ForkFresh:
			as.Fresh = append(as.Fresh, volume.MountPath)
		case api.ForkClone:
			cloned = append(cloned, i+1)
		}
	}
	if len(cloned) > 0 {
		dir, err := os.MkdirTemp(from.Dir, "clone-")
		if err != nil {
			return nil, err
		}
		if from, err = from.WithOwnCopies(dir, cloned); err != nil {
			return nil, err
		}
	}
	return e.restore(ctx, from, as, of.Berth, e.takeBlank)
}

// restore returns a sandbox that has a VM and no record yet.
func (e *Engine) restore(ctx context.Context, from *snapshot.Snapshot, as guest.Identity, berth string, prestarted func(*snapshot.Snapshot, string) *vm.Prestarted) (_ *sandbox, err error) {
	ctx, end := span.Begin(ctx, "restore")
	defer end(&err)
	select {
	case e.starting <- struct{}{}:
		defer func() { <-e.starting }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if err := checkHeadroom(); err != nil {
		return nil, err
	}
	family, err := e.Scopes.Family(ctx, from.Dir)
	if err != nil {
		return nil, err
	}
	defer family.Release()
	var machine *vm.VM
	ctx = e.atBerth(ctx, berth)
	if blank := prestarted(from, berth); blank != nil {
		machine, err = blank.Restore(ctx, from, as)
	} else {
		machine, err = e.Host.Restore(ctx, newDir(family), from, as)
	}
	// No caller has seen the guest yet, so one that crashed or was killed on the way can be started again.
	if vm.Crashed(err) && !from.Handover.Taken() {
		e.Log.Warn("restoring again", "error", err)
		machine, err = e.Host.Restore(ctx, newDir(family), from, as)
	}
	if err != nil {
		return nil, err
	}
	span.Note(ctx, "sandbox", filepath.Base(machine.Dir))
	s := e.onVM(machine)
	s.origin, s.Shape = from.CreatedAt, from.Shape
	return s, nil
}

// handOver gives VMs their records and tokens, and serves them all. After any failure, the caller's included, it destroys them all.
func (e *Engine) handOver(ctx context.Context, made []*sandbox, seed record, room *reservation, failure error) ([]api.Sandbox, error) {
	described := make([]api.Sandbox, len(made))
	for i, s := range made {
		var token string
		s.adoptRecord(seed)
		s.ID, s.CreatedAt = filepath.Base(s.vm.Dir), time.Now().UTC()
		token, s.TokenHash = newToken(s.ID, s.Receipt)
		described[i] = s.describe()
		described[i].Token = token
		if failure == nil {
			failure = s.remember()
		}
	}
	// A caller that has hung up would never learn the ids.
	if failure = cmp.Or(failure, context.Cause(ctx)); failure != nil {
		for _, s := range made {
			failure = errors.Join(failure, s.destroy(failure))
		}
		return nil, failure
	}
	span.Note(ctx, "org", seed.Org)
	span.Note(ctx, "template", seed.Template)
	if span.Note(ctx, "parent", seed.Parent); seed.Parent == "" {
		span.Note(ctx, "sandbox", made[0].ID)
	} else {
		e.counters.children.Add(float64(len(made)))
	}
	room.settle(func() {
		for _, s := range made {
			e.serve(s)
			e.Log.Info("sandbox ready", "sandbox", s.ID, "template", s.Template, "parent", s.Parent)
		}
	})
	return described, nil
}
