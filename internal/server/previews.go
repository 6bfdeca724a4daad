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

// Previews serves guests' web pages to browsers, on a listener apart from the API's. Each port of each sandbox gets its own
// host name, and so its own origin. The host name cannot be guessed, and is the only credential.
type Previews struct {
	sandboxes service.ExistingSandboxes
	guests    service.Guests
	// pattern returns the form of a preview's URL, in which * stands for the first label of the host name.
	pattern func() (string, error)
	keys    *keys.Store
	token   string
	// key signs the host names.
	key string
}

// NewPreviews returns a Previews whose URLs stay valid until the process ends. token is the operator's, and is hidden from guests.
func NewPreviews(backend service.Service, known *keys.Store, token string, pattern func() (string, error)) *Previews {
	return &Previews{backend, backend, pattern, known, token, rand.Text()}
}

// CheckPreviewURL checks the flags --preview-url and --preview-addr.
func CheckPreviewURL(pattern, addr string) error {
	if pattern == "" {
		return nil
	}
	parsed, err := url.Parse(strings.Replace(pattern, "*", "x", 1))
	if err != nil || !strings.HasPrefix(pattern, parsed.Scheme+"://*.") || parsed.Scheme != "http" && parsed.Scheme != "https" || len(parsed.Path) > 1 {
		return api.Invalid("--preview-url", "it must be a URL whose host begins with *", "Give a URL such as https://*.previews.example.")
	} else if addr == "" {
		return api.Invalid("--preview-url", "the server has no address at which to serve previews", "Give --preview-addr too.")
	}
	return nil
}

// label returns the first label of a preview's host name: the port, the sandbox's id, and a signature of both.
func (p *Previews) label(id string, port int) string {
	name := fmt.Sprintf("%d-%s", port, id)
	mac := hmac.New(sha256.New, []byte(p.key))
	mac.Write([]byte(name))
	return fmt.Sprintf("%s-%x", name, mac.Sum(nil)[:16])
}

// previewHandlers serves the route of /v1 that gives out a preview's URL.
type previewHandlers struct {
	sandboxes service.ExistingSandboxes
	previews  *Previews
}

func (h previewHandlers) createPreview(x *exchange) error {
	var request api.PreviewRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	port, err := ParsePort("port", strconv.Itoa(request.Port))
	if err != nil {
		return err
	}
	sandbox, err := h.sandboxes.Get(x.Context(), x.PathValue("id"))
	if err != nil {
		return err
	}
	pattern, err := h.previews.pattern()
	return answer[api.Preview](x, http.StatusOK)(api.Preview{URL: strings.Replace(pattern, "*", h.previews.label(sandbox.ID, port), 1)}, err)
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
		return api.NewError(api.CodeNotFound, "no such preview", "the URL is wrong, or the server has restarted since it was made", "Ask for a new preview URL.")
	}
	sandbox, err := p.sandboxes.Get(x.Context(), id)
	if err != nil {
		return err
	}
	if err := x.actForCreator(sandbox, p.keys); err != nil {
		return err
	}
	guest, err := p.guests.Guest(x.Context(), id)
	if err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	return x.proxyOnOwnOrigin(guest, port, p.token)
}
