package mcp

import (
	"context"
	"net"
	"net/http"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
)

const endpoint = "/mcp"

func (s *server) serveHTTP(ctx context.Context) error {
	if _, _, err := net.SplitHostPort(s.HTTP); err != nil {
		return api.Invalid("--http", err.Error(), "Give HOST:PORT, such as 127.0.0.1:7071.")
	}
	if s.token == "" && !httpauth.IsLoopback(s.HTTP) {
		return api.Invalid("--http", "other machines could reach "+s.HTTP+", and there is no token", "Listen on 127.0.0.1, or set MITOS_API_KEY.")
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.HTTP)
	if err != nil {
		return httpserve.ListenError("cannot listen", err, "Choose a free address for --http.")
	}
	s.log.Info("serving", "url", "http://"+listener.Addr().String()+endpoint)

	web := httpserve.NewServer(s.handler(), s.log)
	failed := make(chan error, 1)
	go func() { failed <- web.Serve(listener) }()
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	web.Close()
	for peer := range s.protocol.Sessions() {
		s.endSession(peer.ID())
		peer.Close()
	}
	return err
}

func (s *server) handler() http.Handler {
	streamable := sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return s.protocol }, &sdk.StreamableHTTPOptions{
		SessionTimeout:      s.TTL,
		MaxRequestBodyBytes: sdk.DefaultMaxLineLength, // as on stdio
		// A token already prevents DNS rebinding, and a reverse proxy may forward any host name.
		DisableLocalhostProtection: s.token != "",
	})
	routes := http.NewServeMux()
	routes.Handle(endpoint, httpserve.NewBudget().Handler(sdk.DefaultMaxLineLength, streamable))
	routes.HandleFunc("DELETE "+endpoint, func(w http.ResponseWriter, r *http.Request) {
		// The SDK waits for the session's calls but does not cancel them, so cancel them here.
		s.endSession(r.Header.Get("Mcp-Session-Id"))
		streamable.ServeHTTP(w, r)
	})
	return http.NewCrossOriginProtection().Handler(requireToken(s.token, routes))
}

func requireToken(token string, next http.Handler) http.Handler {
	if token == "" {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if httpauth.EqualSecrets(httpauth.BearerToken(r.Header), token) {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", "Bearer")
		httpserve.Fail(w, http.StatusUnauthorized, api.NewError(api.CodeUnauthorized, "not authorized",
			"the token is missing or wrong", "Send `Authorization: Bearer TOKEN`, with the token that mitos-mcp was given."))
	})
}
