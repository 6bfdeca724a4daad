package server

// This file has the routes that reach a TCP port of a guest: a tunnel for any protocol, and a proxy for HTTP.

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/internal/util/socket"
)

// ParsePort parses the number of a guest's port. An error calls the text by the name in input.
func ParsePort(input, text string) (int, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, api.Invalid(input, fmt.Sprintf("%.40q is out of range", text), "Give a number from 1 to 65535.")
	}
	return int(port), nil
}

func tunnel(x *exchange, guest service.Guest) error {
	port, err := ParsePort("port", x.PathValue("port"))
	if err != nil {
		return err
	}
	conn, err := guest.Dial(x.Context(), port)
	if err != nil {
		return err
	}
	defer conn.Close()
	return x.upgrade(func(ctx context.Context, s *socket.Socket) error { return s.Splice(ctx, conn) })
}

func proxyPort(x *exchange, guest service.Guest) error {
	port, err := ParsePort("port", x.PathValue("port"))
	if err != nil {
		return err
	}
	httpserve.AllowPauses(x.Context())
	segments := strings.Count(portRoute, "/")
	parts := strings.SplitN(x.URL.EscapedPath(), "/", segments+1)
	return x.proxyOnSharedOrigin(guest, port, strings.Join(parts[:segments], "/"), "/"+parts[segments])
}
