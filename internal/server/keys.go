package server

import (
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/keys"
)

// keyHandlers serves the routes that issue, list and revoke API keys. Package keys stores and checks the keys.
type keyHandlers struct{ store *keys.Store }

func whoami(x *exchange) error {
	var identity api.Identity
	if x.key != nil {
		identity.Key = &x.key.Key
	}
	return x.reply(http.StatusOK, identity)
}

func (h keyHandlers) createKey(x *exchange) error {
	var request api.KeyRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.Key](x, http.StatusCreated)(h.store.Create(request, x.key))
}

func (h keyHandlers) listKeys(x *exchange) error {
	return x.reply(http.StatusOK, api.KeyList{Keys: h.store.List(x.key)})
}

func (h keyHandlers) revokeKey(x *exchange) error {
	return x.done(h.store.Revoke(x.PathValue("name"), x.key))
}
