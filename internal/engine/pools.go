package engine

import (
	"context"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
)

// poolService implements service.Pools. It checks each request, and leaves the rest to package pool.
type poolService struct {
	pools     *pool.Set
	snapshots machine.Templates
	templates *template.Store
}

// CreatePool implements service.Pools.
func (s poolService) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	if err := s.prepare(ctx, &request); err != nil {
		return api.Pool{}, err
	}
	return s.pools.Create(request)
}

// PutPool makes or changes a pool for a cluster's controller. The spares run where the caller's VMs do.
// A change of anything but the size replaces the spares, and batch exists only to be changed.
func (s poolService) PutPool(ctx context.Context, request api.PoolRequest, batch string) error {
	if err := s.prepare(ctx, &request); err != nil {
		return err
	}
	return s.pools.Put(pool.Definition{PoolRequest: request, HuskNamespace: machine.HuskNamespaceOf(ctx), Batch: batch})
}

// prepare checks a request and builds its template's snapshot, so that a pool which could never fill is refused.
func (s poolService) prepare(ctx context.Context, request *api.PoolRequest) error {
	if err := precheck.Pool(request); err != nil {
		return err
	}
	return s.snapshots.With(ctx, request.PoolSpec, func(machine.Template) error { return nil })
}

// GetPool implements service.Pools.
func (s poolService) GetPool(_ context.Context, name string) (api.Pool, error) {
	return s.pools.Get(name)
}

// ListPools implements service.Pools.
func (s poolService) ListPools(context.Context) ([]api.Pool, error) {
	list := []api.Pool{}
	for _, status := range s.pools.List() {
		list = append(list, status.Pool)
	}
	return list, nil
}

// ScalePool implements service.Pools.
func (s poolService) ScalePool(_ context.Context, name string, size api.PoolSize) (api.Pool, error) {
	if err := precheck.PoolSize(&size); err != nil {
		return api.Pool{}, err
	}
	return s.pools.Scale(name, size)
}

// RefreshPool implements service.Pools.
func (s poolService) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	described, err := s.pools.Get(name)
	if err != nil {
		return api.Pool{}, err
	}
	if described.Image != "" {
		if err := s.templates.Refresh(ctx, described.Image, described.Resources); err != nil {
			return api.Pool{}, err
		}
	}
	return s.pools.Refresh(name)
}

// RemovePool implements service.Pools.
func (s poolService) RemovePool(_ context.Context, name string) error { return s.pools.Remove(name) }
