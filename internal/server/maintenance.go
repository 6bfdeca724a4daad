package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// maintenanceHandlers serves the routes that check the store and collect its garbage.
type maintenanceHandlers struct{ service service.Maintenance }

func (h maintenanceHandlers) check(x *exchange) error {
	return answer[api.CheckResult](x, http.StatusOK)(h.service.Check(x.withProgress()))
}

func (h maintenanceHandlers) collect(x *exchange) error {
	var request api.CollectRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.CollectResult](x, http.StatusOK)(h.service.Collect(x.Context(), request))
}
