package server

// This file has the routes that run cells of code in a guest's interpreters.

import (
	"context"
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpserve"
)

func runCode(x *exchange, guest service.Guest) error {
	var request api.CodeRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	return answer[api.CodeResult](x, http.StatusOK)(service.RunCode(x.Context(), guest, request, func(api.Event) error { return nil }))
}

func runCodeStream(x *exchange, guest service.Guest) error {
	var request api.CodeRequest
	if err := x.decode(&request); err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	result, err := service.RunCode(x.Context(), guest, request, x.emit)
	if err != nil {
		return err
	}
	x.begin(http.StatusOK, api.EventStream)
	return x.reply(http.StatusOK, result)
}

// onInterpreter returns a handler that applies act to the interpreter that the body names.
func onInterpreter(act func(service.Guest, context.Context, api.CodeContext) error) func(*exchange, service.Guest) error {
	return func(x *exchange, guest service.Guest) error {
		var name api.CodeContext
		if err := x.decode(&name); err != nil {
			return err
		}
		return x.done(act(guest, x.Context(), name))
	}
}

func listContexts(x *exchange, guest service.Guest) error {
	contexts, err := guest.CodeContexts(x.Context())
	return answer[api.CodeContextList](x, http.StatusOK)(api.CodeContextList{Contexts: contexts}, err)
}
