package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// checkpointHandlers serves the routes that take, list, remove and roll back to checkpoints.
type checkpointHandlers struct{ service service.Checkpoints }

func (h checkpointHandlers) checkpoint(x *exchange) error {
	var request api.CheckpointRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Checkpoint](x, http.StatusCreated)(h.service.Checkpoint(x.Context(), x.PathValue("id"), request))
}

func (h checkpointHandlers) rollback(x *exchange) error {
	var request api.RollbackRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.Rollback(x.Context(), x.PathValue("id"), request))
}

func (h checkpointHandlers) listCheckpoints(x *exchange) error {
	checkpoints, err := h.service.ListCheckpoints(x.Context(), x.PathValue("id"))
	return answer[api.CheckpointList](x, http.StatusOK)(api.CheckpointList{Checkpoints: checkpoints}, err)
}

func (h checkpointHandlers) getCheckpoint(x *exchange) error {
	return answer[api.Checkpoint](x, http.StatusOK)(h.service.GetCheckpoint(x.Context(), x.PathValue("name")))
}

func (h checkpointHandlers) removeCheckpoint(x *exchange) error {
	return x.done(h.service.RemoveCheckpoint(x.Context(), x.PathValue("name")))
}
