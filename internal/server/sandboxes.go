package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// sandboxHandlers serves the routes that create, describe, change and end sandboxes.
type sandboxHandlers struct {
	service service.Sandboxes
	host    hostPolicy
}

func (h sandboxHandlers) createSandbox(x *exchange) error {
	request := api.CreateRequest{IdempotencyKey: x.Header.Get(api.IdempotencyHeader)}
	if err := h.host.decodeWithImage(x, &request, &request.Image); err != nil {
		return err
	} else if err := h.host.admitOutputs(x, request.Outputs...); err != nil {
		return err
	}
	created, err := h.service.Create(x.withProgress(), request)
	x.noteCreated(created)
	return answer[api.Sandbox](x, http.StatusCreated)(created, err)
}

func (h sandboxHandlers) listSandboxes(x *exchange) error {
	sandboxes, err := h.service.List(x.Context())
	return answer[api.SandboxList](x, http.StatusOK)(api.SandboxList{Sandboxes: sandboxes}, err)
}

func (h sandboxHandlers) getSandbox(x *exchange) error {
	return answer[api.Sandbox](x, http.StatusOK)(h.service.Get(x.Context(), x.PathValue("id")))
}

func (h sandboxHandlers) deleteSandbox(x *exchange) error {
	force, err := x.flag("force")
	if err == nil {
		_, err = h.service.Terminate(x.Context(), x.PathValue("id"), api.TerminateRequest{Force: force})
	}
	return x.done(err)
}

func (h sandboxHandlers) terminateSandbox(x *exchange) error {
	var request api.TerminateRequest
	if err := h.host.decodeWithOutputs(x, &request, &request.Outputs); err != nil {
		return err
	}
	return answer[api.Commit](x, http.StatusOK)(h.service.Terminate(x.Context(), x.PathValue("id"), request))
}

func (h sandboxHandlers) forkSandbox(x *exchange) error {
	request := api.ForkRequest{IdempotencyKey: x.Header.Get(api.IdempotencyHeader)}
	if err := x.decode(&request); err != nil {
		return err
	}
	forked, err := h.service.Fork(x.Context(), x.PathValue("id"), request)
	x.noteCreated(forked.Sandboxes...)
	return answer[api.ForkResult](x, http.StatusCreated)(forked, err)
}

func (h sandboxHandlers) setTTL(x *exchange) error {
	var request api.TTLRequest
	if err := x.decode(&request); err != nil {
		return err
	} else if request.TTLSeconds == nil {
		return api.Invalid("ttl_seconds", "it is missing", "Give a number of seconds, or 0 for no limit.")
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.SetTTL(x.Context(), x.PathValue("id"), *request.TTLSeconds))
}

func (h sandboxHandlers) setMetadata(x *exchange) error {
	var request api.MetadataRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.SetMetadata(x.Context(), x.PathValue("id"), request))
}

func vitals(x *exchange, guest service.Guest) error {
	return answer[api.Vitals](x, http.StatusOK)(guest.Vitals(x.Context()))
}

func (h sandboxHandlers) getNetwork(x *exchange) error {
	return answer[api.NetworkStatus](x, http.StatusOK)(h.service.GetNetwork(x.Context(), x.PathValue("id")))
}

func (h sandboxHandlers) setNetwork(x *exchange) error {
	var network api.Network
	if err := x.decode(&network); err != nil {
		return err
	} else if network.Allow == nil {
		return api.Invalid("allow", "it is missing", "Give the whole list, or [] to allow nothing.")
	}
	return answer[api.NetworkStatus](x, http.StatusOK)(h.service.SetNetwork(x.Context(), x.PathValue("id"), network))
}

func (h sandboxHandlers) sandboxLogs(x *exchange) error {
	console, err := h.service.Logs(x.Context(), x.PathValue("id"))
	if err == nil {
		_, err = x.raw("text/plain; charset=utf-8").Write(console)
	}
	return err
}

func (h sandboxHandlers) metering(x *exchange) error {
	return answer[api.Metering](x, http.StatusOK)(h.service.Metering(x.Context()))
}

func (h sandboxHandlers) pause(x *exchange) error {
	if err := x.decode(&struct{}{}); err != nil {
		return err
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.Pause(x.Context(), x.PathValue("id")))
}

func (h sandboxHandlers) resume(x *exchange) error {
	var request api.ResumeRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.Resume(x.Context(), x.PathValue("id"), request))
}
