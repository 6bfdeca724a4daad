package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/util/jsonfile"
)

const poolVersion = 1

type poolRecord struct {
	Version int `json:"version"`
	api.PoolRequest
	Berth string `json:"berth,omitempty"`
	Batch string `json:"batch,omitempty"`
}

func (e *Engine) poolFile(name string) string { return filepath.Join(e.Home.Pools(), name+".json") }

func (e *Engine) loadPools() error {
	entries, err := os.ReadDir(e.Home.Pools())
	for _, entry := range entries {
		var record poolRecord
		if filepath.Ext(entry.Name()) != ".json" {
			continue
		}
		failure := jsonfile.Read(filepath.Join(e.Home.Pools(), entry.Name()), poolVersion, &record)
		if failure = cmp.Or(failure, precheck.PoolSize(&record.PoolSize)); failure != nil {
			e.Log.Warn("leaving a pool that cannot be read", "error", failure)
			continue
		}
		e.pools[record.Name] = &pool{PoolRequest: record.PoolRequest, stored: true, berth: record.Berth, batch: record.Batch}
	}
	return err
}

// storePool gives a pool, new or not, this definition. It needs the lock.
func (e *Engine) storePool(request api.PoolRequest) (api.Pool, error) {
	p := cmp.Or(e.pools[request.Name], &pool{})
	if err := jsonfile.WriteDurably(e.poolFile(request.Name), poolRecord{poolVersion, request, p.berth, p.batch}); err != nil {
		return api.Pool{}, err
	}
	p.PoolRequest, p.stored, p.lastUse, p.retryAt = request, true, time.Now(), time.Time{}
	e.pools[request.Name] = p
	// Asked for, so there is no cooldown.
	e.shrink(p, e.describePool(p).Desired)
	e.keeper.wake()
	return e.describePool(p), nil
}

// CreatePool implements service.Service. It may take the place of the pool that an image got on its first use.
func (e *Engine) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	if err := precheck.Pool(&request); err != nil {
		return api.Pool{}, err
	}
	if err := e.withSnapshot(ctx, request.PoolSpec, func(*template.Lease) error { return nil }); err != nil {
		return api.Pool{}, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if old := e.pools[request.Name]; old != nil && old.stored {
		return api.Pool{}, api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a pool %q", request.Name), "another has that name",
			"Choose another name, or change that one with `mitos pool scale`.")
	} else if old != nil {
		e.emptyPool(old)
	}
	return e.storePool(request)
}

// withPool runs use under the lock.
func (e *Engine) withPool(name string, use func(*pool) (api.Pool, error)) (api.Pool, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.pools[name] == nil {
		return api.Pool{}, api.NewError(api.CodeNotFound, fmt.Sprintf("no pool %.80q", name), "none of that name exists on this server",
			"List them with `mitos pool ls`, or make it with `mitos pool create`.")
	}
	return use(e.pools[name])
}

// GetPool implements service.Service.
func (e *Engine) GetPool(_ context.Context, name string) (api.Pool, error) {
	return e.withPool(name, func(p *pool) (api.Pool, error) { return e.describePool(p), nil })
}

// ListPools implements service.Service.
func (e *Engine) ListPools(context.Context) ([]api.Pool, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	list := []api.Pool{}
	for _, name := range slices.Sorted(maps.Keys(e.pools)) {
		list = append(list, e.describePool(e.pools[name]))
	}
	return list, nil
}

// ScalePool implements service.Service.
func (e *Engine) ScalePool(_ context.Context, name string, size api.PoolSize) (api.Pool, error) {
	if err := precheck.PoolSize(&size); err != nil {
		return api.Pool{}, err
	}
	return e.withPool(name, func(p *pool) (api.Pool, error) {
		request := p.PoolRequest
		request.PoolSize = size
		return e.storePool(request)
	})
}

// RefreshPool implements service.Service.
func (e *Engine) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	described, err := e.GetPool(ctx, name)
	if err == nil && described.Image != "" {
		err = e.templates.Refresh(ctx, described.Image, described.Resources)
	}
	if err != nil {
		return api.Pool{}, err
	}
	return e.withPool(name, func(p *pool) (api.Pool, error) {
		p.lastUse = time.Now()
		e.emptyPool(p)
		return e.describePool(p), nil
	})
}

// RemovePool implements service.Service.
func (e *Engine) RemovePool(_ context.Context, name string) error {
	_, err := e.withPool(name, func(p *pool) (api.Pool, error) { return api.Pool{}, e.removePool(p) })
	return err
}

// removePool needs the lock.
func (e *Engine) removePool(p *pool) error {
	if err := os.Remove(e.poolFile(p.Name)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	e.emptyPool(p)
	delete(e.pools, p.Name)
	return nil
}
