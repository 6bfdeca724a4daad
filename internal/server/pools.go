package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// poolHandlers serves the routes that manage pools of spare sandboxes.
type poolHandlers struct {
	service service.Pools
	host    hostPolicy
}

func (h poolHandlers) createPool(x *exchange) error {
	var request api.PoolRequest
	if err := h.host.decodeWithImage(x, &request, &request.Image); err != nil {
		return err
	}
	return answer[api.Pool](x, http.StatusCreated)(h.service.CreatePool(x.withProgress(), request))
}

func (h poolHandlers) listPools(x *exchange) error {
	pools, err := h.service.ListPools(x.Context())
	return answer[api.PoolList](x, http.StatusOK)(api.PoolList{Pools: pools}, err)
}

func (h poolHandlers) getPool(x *exchange) error {
	return answer[api.Pool](x, http.StatusOK)(h.service.GetPool(x.Context(), x.PathValue("name")))
}

func (h poolHandlers) removePool(x *exchange) error {
	return x.done(h.service.RemovePool(x.Context(), x.PathValue("name")))
}

func (h poolHandlers) scalePool(x *exchange) error {
	var size api.PoolSize
	if err := x.decode(&size); err != nil {
		return err
	}
	return answer[api.Pool](x, http.StatusOK)(h.service.ScalePool(x.Context(), x.PathValue("name"), size))
}

func (h poolHandlers) refreshPool(x *exchange) error {
	return answer[api.Pool](x, http.StatusOK)(h.service.RefreshPool(x.withProgress(), x.PathValue("name")))
}
