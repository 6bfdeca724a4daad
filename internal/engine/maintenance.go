package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/tasks"
	"mitos.run/mitos/internal/workspace"
)

const (
	// cacheLife is how long the build cache keeps an entry that is not used.
	cacheLife       = 7 * 24 * time.Hour
	firstCollection = 10 * time.Minute
	collectInterval = 6 * time.Hour
)

// maintenance implements service.Maintenance: it checks a node's stored data, and collects what nothing uses.
type maintenance struct {
	options    Options
	templates  *template.Store
	workspaces *workspace.Store
	sandboxes  *sandbox.Service
}

// chunkStores returns the node's own chunk store, and then the parts of the configured store.
func (o Options) chunkStores() []*store.Store {
	return slices.DeleteFunc(slices.Compact([]*store.Store{o.Chunks, o.WorkspaceStore, o.Remotes.Store}), func(s *store.Store) bool { return s == nil })
}

// Check implements service.Maintenance.
func (m maintenance) Check(ctx context.Context) (api.CheckResult, error) {
	result := api.CheckResult{Problems: append([]api.Problem{}, m.sandboxes.Problems()...)}
	if err := m.templates.Check(ctx, &result); err != nil {
		return result, err
	}
	progress.Printf(ctx, "Checking the chunks")
	for _, chunks := range m.options.chunkStores() {
		checked, err := chunks.Check(ctx)
		if err != nil {
			return result, err
		}
		result.Manifests, result.Chunks = result.Manifests+checked.Manifests, result.Chunks+checked.Chunks
		for _, name := range slices.Sorted(maps.Keys(checked.Damaged)) {
			problem := api.Problem{What: name, Cause: checked.Damaged[name].Error()}
			switch workspaceName, revision := m.workspaces.NameOf(name); {
			case errors.Is(checked.Damaged[name], jsonfile.ErrNewer):
				problem.Remediation = "Upgrade mitos."
			case store.IsCached(name):
				problem.Repaired = chunks.Remove(ctx, name) == nil
			case workspaceName != "":
				problem.What = fmt.Sprintf("the revision %s of the workspace %s", revision, workspaceName)
				problem.Remediation = "Copy the chunks from a backup of the store, or use another revision."
			default:
				problem.Remediation = "Push the template again, which sends the missing chunks. Or copy them from a backup of the store."
			}
			result.Problems = append(result.Problems, problem)
		}
	}
	return result, nil
}

// Collect implements service.Maintenance.
func (m maintenance) Collect(ctx context.Context, request api.CollectRequest) (result api.CollectResult, err error) {
	unused := time.Now().Add(-cacheLife)
	if request.All {
		unused = time.Now()
	}
	// The steps are independent, so each runs even if another has failed.
	result.FreedBytes, err = m.templates.Expire(unused)
	err = errors.Join(err, m.options.Scopes.Expire(ctx, unused), m.options.Chunks.Expire(ctx, unused), m.workspaces.Tidy(ctx), m.options.Scopes.Disks.Collect())
	for _, chunks := range m.options.chunkStores() {
		collected, failure := chunks.Collect(ctx)
		if store.Damaged(failure) || errors.Is(failure, jsonfile.ErrNewer) {
			failure = api.NewError(api.CodeCorrupt, "cannot tell which chunks are in use", failure.Error(), "Run `mitos check`.")
		}
		result.Chunks, result.FreedBytes, err = result.Chunks+collected.Chunks, result.FreedBytes+collected.Bytes, errors.Join(err, failure)
	}
	return result, err
}

func (m maintenance) collectRegularly(ctx context.Context) {
	for delay := firstCollection; tasks.Sleep(ctx, delay); delay = collectInterval {
		if _, err := m.Collect(ctx, api.CollectRequest{}); err != nil && ctx.Err() == nil {
			m.options.Log.Warn("cannot collect garbage", "error", err)
		}
	}
}

// releaseHeapWhenEmpty gives the daemon's free memory back to the host each time that the node's last VM has ended.
func (m maintenance) releaseHeapWhenEmpty(ctx context.Context) {
	for wasEmpty := true; tasks.Sleep(ctx, time.Second); {
		isEmpty := m.sandboxes.HoldsNoVM()
		if isEmpty && !wasEmpty {
			debug.FreeOSMemory()
		}
		wasEmpty = isEmpty
	}
}
