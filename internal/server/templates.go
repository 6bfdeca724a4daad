package server

import (
	"cmp"
	"net/http"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/transfer"
)

func (s *server) buildTemplate(x *exchange) error {
	var request api.TemplateRequest
	if err := s.decodeWithImage(x, &request, &request.Image); err != nil {
		return err
	}
	return answer[api.Template](x, http.StatusCreated)(s.service.BuildTemplate(x.withProgress(), request))
}

func (s *server) listTemplates(x *exchange) error {
	templates, err := s.service.ListTemplates(x.Context())
	return answer[api.TemplateList](x, http.StatusOK)(api.TemplateList{Templates: templates}, err)
}

func (s *server) getTemplate(x *exchange) error {
	return answer[api.Template](x, http.StatusOK)(s.service.GetTemplate(x.Context(), x.PathValue("name")))
}

func (s *server) removeTemplate(x *exchange) error {
	return x.done(s.service.RemoveTemplate(x.Context(), x.PathValue("name")))
}

func (s *server) addContext(x *exchange) error {
	added, err := s.service.AddContext(x.Context(), x.Body)
	x.finishArchive(err)
	return answer[api.BuildContext](x, http.StatusCreated)(added, err)
}

func (s *server) pushTemplate(x *exchange) error {
	var request api.PushRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	name := x.PathValue("name")
	request.Ref = cmp.Or(strings.TrimSpace(request.Ref), name)
	return answer[api.Transfer](x, http.StatusOK)(s.service.PushTemplate(x.withProgress(), name, request))
}

func (s *server) pullTemplate(x *exchange) error {
	var request api.PullRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	request.Ref = strings.TrimSpace(request.Ref)
	request.Name = cmp.Or(request.Name, transfer.NameOf(request.Ref))
	return answer[api.Transfer](x, http.StatusCreated)(s.service.PullTemplate(x.withProgress(), request))
}

func (s *server) unpublishTemplate(x *exchange) error {
	return x.done(s.service.UnpublishTemplate(x.Context(), x.PathValue("name")))
}

func (s *server) check(x *exchange) error {
	return answer[api.CheckResult](x, http.StatusOK)(s.service.Check(x.withProgress()))
}

func (s *server) collect(x *exchange) error {
	var request api.CollectRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.CollectResult](x, http.StatusOK)(s.service.Collect(x.Context(), request))
}
