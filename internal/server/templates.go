package server

import (
	"cmp"
	"net/http"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/transfer"
)

// templateHandlers serves the routes that build, list, remove and copy templates.
type templateHandlers struct {
	service service.Templates
	host    hostPolicy
}

func (h templateHandlers) buildTemplate(x *exchange) error {
	var request api.TemplateRequest
	if err := h.host.decodeWithImage(x, &request, &request.Image); err != nil {
		return err
	}
	return answer[api.Template](x, http.StatusCreated)(h.service.BuildTemplate(x.withProgress(), request))
}

func (h templateHandlers) listTemplates(x *exchange) error {
	templates, err := h.service.ListTemplates(x.Context())
	return answer[api.TemplateList](x, http.StatusOK)(api.TemplateList{Templates: templates}, err)
}

func (h templateHandlers) getTemplate(x *exchange) error {
	return answer[api.Template](x, http.StatusOK)(h.service.GetTemplate(x.Context(), x.PathValue("name")))
}

func (h templateHandlers) removeTemplate(x *exchange) error {
	return x.done(h.service.RemoveTemplate(x.Context(), x.PathValue("name")))
}

func (h templateHandlers) addContext(x *exchange) error {
	added, err := h.service.AddContext(x.Context(), x.Body)
	x.finishArchive(err)
	return answer[api.BuildContext](x, http.StatusCreated)(added, err)
}

func (h templateHandlers) pushTemplate(x *exchange) error {
	var request api.PushRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	name := x.PathValue("name")
	request.Ref = cmp.Or(strings.TrimSpace(request.Ref), name)
	return answer[api.Transfer](x, http.StatusOK)(h.service.PushTemplate(x.withProgress(), name, request))
}

func (h templateHandlers) pullTemplate(x *exchange) error {
	var request api.PullRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	request.Ref = strings.TrimSpace(request.Ref)
	request.Name = cmp.Or(request.Name, transfer.NameOf(request.Ref))
	return answer[api.Transfer](x, http.StatusCreated)(h.service.PullTemplate(x.withProgress(), request))
}

func (h templateHandlers) unpublishTemplate(x *exchange) error {
	return x.done(h.service.UnpublishTemplate(x.Context(), x.PathValue("name")))
}
