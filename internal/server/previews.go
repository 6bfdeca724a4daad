package server

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
)

// Previews serves guests' pages to browsers, apart from the API. Each port of each sandbox has a host name, and so
// an origin, of its own. That name is also the only credential.
type Previews struct {
	service service.Service
	// pattern returns a URL in which * stands for the name's first label.
	pattern func() (string, error)
	keys    *keys.Store
	token   string
	key     string
}

// NewPreviews returns previews whose URLs last as long as it does. token is the API's, which no guest may see.
func NewPreviews(backend service.Service, known *keys.Store, token string, pattern func() (string, error)) *Previews {
	return &Previews{backend, pattern, known, token, rand.Text()}
}

// CheckPreviewURL checks the flags --preview-url and --preview-addr.
func CheckPreviewURL(pattern, addr string) error {
	if pattern == "" {
		return nil
	}
	parsed, err := url.Parse(strings.Replace(pattern, "*", "x", 1))
	if err != nil || !strings.HasPrefix(pattern, parsed.Scheme+"://*.") || parsed.Scheme != "http" && parsed.Scheme != "https" || len(parsed.Path) > 1 {
		return api.Invalid("--preview-url", "it is no URL whose host begins with *", "Give one such as https://*.previews.example.")
	} else if addr == "" {
		return api.Invalid("--preview-url", "there is no address for it to lead to", "Give --preview-addr too.")
	}
	return nil
}

func (p *Previews) label(id string, port int) string {
	name := fmt.Sprintf("%d-%s", port, id)
	mac := hmac.New(sha256.New, []byte(p.key))
	mac.Write([]byte(name))
	return fmt.Sprintf("%s-%x", name, mac.Sum(nil)[:16])
}

func (s *server) createPreview(x *exchange) error {
	var request api.PreviewRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	port, err := ParsePort("port", strconv.Itoa(request.Port))
	if err != nil {
		return err
	}
	sandbox, err := s.service.Get(x.Context(), x.PathValue("id"))
	if err != nil {
		return err
	}
	pattern, err := s.Previews.pattern()
	return answer[api.Preview](x, http.StatusOK)(api.Preview{URL: strings.Replace(pattern, "*", s.Previews.label(sandbox.ID, port), 1)}, err)
}

func (p *Previews) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	x := &exchange{w: w, Request: request}
	if err := p.serve(x); err != nil {
		x.fail(api.AsError(errors.Join(err, context.Cause(x.Context()))))
	}
}

func (p *Previews) serve(x *exchange) error {
	label, _, _ := strings.Cut(strings.ToLower(x.Host), ".")
	number, rest, _ := strings.Cut(label, "-")
	port, err := ParsePort("port", number)
	id := rest[:max(strings.LastIndex(rest, "-"), 0)]
	if err != nil || !httpauth.EqualSecrets(label, p.label(id, port)) {
		return api.NewError(api.CodeNotFound, "no such preview", "the URL is wrong, or the server has restarted since it was made", "Ask for a new one.")
	}
	sandbox, err := p.service.Get(x.Context(), id)
	if err == nil {
		err = x.actForMaker(sandbox, p.keys)
	}
	if err != nil {
		return err
	}
	guest, err := p.service.Guest(x.Context(), id)
	if err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	return x.proxyOnOwnOrigin(guest, port, p.token)
}
