package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/jsonfile"
)

const (
	// cacheLife is how long the build cache keeps what is not used.
	cacheLife       = 7 * 24 * time.Hour
	collectInterval = 6 * time.Hour
)

// stores returns the node's own, and then the parts of the configured one.
func (e *Engine) stores() []*store.Store {
	return slices.DeleteFunc(slices.Compact([]*store.Store{e.Chunks, e.WorkspaceStore, e.Remotes.Store}), func(s *store.Store) bool { return s == nil })
}

// Check implements service.Service.
func (e *Engine) Check(ctx context.Context) (api.CheckResult, error) {
	result := api.CheckResult{Problems: []api.Problem{}}
	if err := e.templates.Check(ctx, &result); err != nil {
		return result, err
	}
	progress.Printf(ctx, "Checking the chunks")
	for _, chunks := range e.stores() {
		checked, err := chunks.Check(ctx)
		if err != nil {
			return result, err
		}
		result.Manifests, result.Chunks = result.Manifests+checked.Manifests, result.Chunks+checked.Chunks
		for _, name := range slices.Sorted(maps.Keys(checked.Damaged)) {
			problem := api.Problem{What: name, Cause: checked.Damaged[name].Error()}
			switch workspace, revision := e.workspaces.NameOf(name); {
			case errors.Is(checked.Damaged[name], jsonfile.ErrNewer):
				problem.Remediation = "Upgrade mitos."
			case store.IsCached(name):
				problem.Repaired = chunks.Remove(ctx, name) == nil
			case workspace != "":
				problem.What = fmt.Sprintf("the revision %s of the workspace %s", revision, workspace)
				problem.Remediation = "Copy the chunks from a backup of the store, or use another revision."
			default:
				problem.Remediation = "Push it again, which sends the missing chunks. Or copy them from a backup of the store."
			}
			result.Problems = append(result.Problems, problem)
		}
	}
	return result, nil
}

// Collect implements service.Service.
func (e *Engine) Collect(ctx context.Context, request api.CollectRequest) (result api.CollectResult, err error) {
	unused := time.Now().Add(-cacheLife)
	if request.All {
		unused = time.Now()
	}
	result.FreedBytes, err = e.templates.Expire(unused)
	err = errors.Join(err, e.Scopes.Expire(ctx, unused), e.Chunks.Expire(ctx, unused), e.workspaces.Tidy(ctx), e.Scopes.Disks.Collect())
	for _, chunks := range e.stores() {
		collected, failure := chunks.Collect(ctx)
		if store.Damaged(failure) || errors.Is(failure, jsonfile.ErrNewer) {
			failure = api.NewError(api.CodeCorrupt, "cannot tell which chunks are in use", failure.Error(), "Run `mitos check`.")
		}
		result.Chunks, result.FreedBytes, err = result.Chunks+collected.Chunks, result.FreedBytes+collected.Bytes, errors.Join(err, failure)
	}
	return result, err
}

func (e *Engine) collectNowAndThen() {
	for wait := 10 * time.Minute; ; wait = collectInterval {
		select {
		case <-time.After(wait):
		case <-e.keeper.life.Done():
			return
		}
		if _, err := e.Collect(e.keeper.life, api.CollectRequest{}); err != nil && e.keeper.life.Err() == nil {
			e.Log.Warn("cannot collect garbage", "error", err)
		}
	}
}
