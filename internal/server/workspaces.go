package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
)

// workspaceHandlers serves the routes that manage workspaces and their revisions.
type workspaceHandlers struct {
	service service.Workspaces
	host    hostPolicy
}

func (h workspaceHandlers) bind(x *exchange) error {
	var request api.BindRequest
	if err := h.host.decodeWithOutputs(x, &request, &request.Outputs); err != nil {
		return err
	}
	return answer[api.Sandbox](x, http.StatusOK)(h.service.Bind(x.Context(), x.PathValue("id"), request))
}

func (h workspaceHandlers) commit(x *exchange) error {
	var request api.CommitRequest
	if err := h.host.decodeWithOutputs(x, &request, &request.Outputs); err != nil {
		return err
	}
	return answer[api.Commit](x, http.StatusOK)(h.service.Commit(x.Context(), x.PathValue("id"), request))
}

func (h workspaceHandlers) createWorkspace(x *exchange) error {
	var request api.WorkspaceRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Workspace](x, http.StatusCreated)(h.service.CreateWorkspace(x.Context(), request.Name))
}

func (h workspaceHandlers) listWorkspaces(x *exchange) error {
	workspaces, err := h.service.ListWorkspaces(x.Context())
	return answer[api.WorkspaceList](x, http.StatusOK)(api.WorkspaceList{Workspaces: workspaces}, err)
}

func (h workspaceHandlers) getWorkspace(x *exchange) error {
	return answer[api.Workspace](x, http.StatusOK)(h.service.GetWorkspace(x.Context(), x.PathValue("name")))
}

func (h workspaceHandlers) removeWorkspace(x *exchange) error {
	return x.done(h.service.RemoveWorkspace(x.Context(), x.PathValue("name")))
}

// branch returns the handler that forks a revision into another workspace, or else the handler that reverts to a revision.
func (h workspaceHandlers) branch(fork bool) func(*exchange) error {
	return func(x *exchange) error {
		var request api.BranchRequest
		if err := x.decode(&request); err != nil {
			return err
		} else if request.Revision == "" || fork == (request.Into == "") {
			return api.Invalid("request", "it has the wrong fields", `Give "revision". For a fork, also give "into".`)
		}
		return answer[api.Revision](x, http.StatusCreated)(h.service.Branch(x.Context(), x.PathValue("name"), request))
	}
}

func (h workspaceHandlers) importFiles(x *exchange) error {
	done, err := h.service.ImportFiles(x.Context(), x.PathValue("name"), x.URL.Query().Get("message"), x.Body)
	x.finishArchive(err)
	return answer[api.Commit](x, http.StatusOK)(done, err)
}

func (h workspaceHandlers) listRevisions(x *exchange) error {
	revisions, err := h.service.ListRevisions(x.Context(), x.PathValue("name"))
	return answer[api.RevisionList](x, http.StatusOK)(api.RevisionList{Revisions: revisions}, err)
}

func (h workspaceHandlers) getRevision(x *exchange) error {
	return answer[api.Revision](x, http.StatusOK)(h.service.GetRevision(x.Context(), x.PathValue("name"), x.PathValue("revision")))
}

func (h workspaceHandlers) diffRevision(x *exchange) error {
	return answer[api.Diff](x, http.StatusOK)(h.service.DiffRevision(x.Context(), x.PathValue("name"), x.PathValue("revision"), x.URL.Query().Get("against")))
}

func (h workspaceHandlers) exportFiles(x *exchange) error {
	return h.service.ExportFiles(x.Context(), x.PathValue("name"), x.PathValue("revision"), x.raw("application/x-tar"))
}

func (h workspaceHandlers) pushRevision(x *exchange) error {
	var request api.RevisionPushRequest
	if err := x.decode(&request); err != nil {
		return err
	} else if err := h.host.admitOutputs(x, api.Output{Git: request.Git}); err != nil {
		return err
	}
	return answer[api.GitPush](x, http.StatusOK)(h.service.PushRevision(x.Context(), x.PathValue("name"), x.PathValue("revision"), request))
}
