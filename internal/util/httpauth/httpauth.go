// Package httpauth reads and compares the tokens in HTTP requests. The daemon, the gateway, the MCP server and the CLI share it.
package httpauth

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

const protocolHeader = "Sec-WebSocket-Protocol"

// BearerToken returns the token in a request's Authorization header, or else in its WebSocket subprotocols. Without one it returns "".
func BearerToken(header http.Header) string {
	if scheme, token, _ := strings.Cut(header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	for _, protocol := range socketProtocols(header) {
		if encoded, found := strings.CutPrefix(protocol, api.SocketTokenPrefix); found {
			token, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(encoded, "=")) // text that does not decode matches no token
			return string(token)
		}
	}
	return ""
}

// EqualSecrets compares two secrets in constant time. It compares their digests, so that its timing does not reveal a length either.
func EqualSecrets(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

// IsLoopback reports whether a host, with or without a port, can only be this machine.
func IsLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

// HideSocketToken removes any token from the subprotocols that a WebSocket handshake offers.
func HideSocketToken(header http.Header) {
	offered := slices.DeleteFunc(socketProtocols(header), func(protocol string) bool { return strings.HasPrefix(protocol, api.SocketTokenPrefix) })
	header.Del(protocolHeader)
	if len(offered) > 0 {
		header.Set(protocolHeader, strings.Join(offered, ", "))
	}
}

func socketProtocols(header http.Header) []string {
	return strings.FieldsFunc(strings.Join(header.Values(protocolHeader), ","), func(r rune) bool { return r == ',' || r == ' ' })
}
