package sandbox

import (
	"context"
	"maps"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/registry"
)

// SetMetadata implements service.Sandboxes. A nil value removes its key.
func (s *Service) SetMetadata(ctx context.Context, id string, request api.MetadataRequest) (api.Sandbox, error) {
	return s.operate(ctx, id, func(sb *registry.Sandbox) (*registry.Sandbox, error) {
		// The old map is copied, because the sandbox's forks share it.
		metadata := api.Metadata{}
		maps.Copy(metadata, sb.Metadata)
		for key, value := range request.Metadata {
			if value == nil {
				delete(metadata, key)
			} else {
				metadata[key] = *value
			}
		}
		if err := metadata.Check(); err != nil {
			return nil, err
		}
		return s.registry.Amend(sb.ID, registry.MustStore, func(r *registry.Record) { r.Metadata = metadata })
	})
}
