package server

import (
	"context"
	"errors"
	"strings"

	"github.com/coder/websocket"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/socket"
)

// upgrade turns the exchange into a WebSocket. After that, an error is sent on the socket as an event.
func (x *exchange) upgrade(use func(context.Context, *socket.Socket) error) error {
	if !strings.EqualFold(x.Header.Get("Upgrade"), "websocket") {
		return api.Invalid("request", "this route is a WebSocket", "Connect with a WebSocket client.")
	}
	// The origin needs no check here. authorize has seen either a token, or that the request is not from another site's page.
	conn, err := websocket.Accept(x.w, x.Request, &websocket.AcceptOptions{Subprotocols: []string{api.SocketProtocol}, InsecureSkipVerify: true})
	if err != nil {
		return nil //nolint:nilerr // Accept has answered
	}
	return socket.Serve(x.Context(), conn, func(ctx context.Context, s *socket.Socket) error {
		if err := use(ctx, s); err != nil && !errors.Is(err, socket.ErrHungUp) {
			_ = s.SendJSON(api.Event{Type: api.EventError, Error: api.AsError(err)}) // the caller may have gone
		}
		return nil
	})
}
