// Package console is the web console: static files that are a client of /v1, and the proxy behind `mitos console`.
package console

import (
	"embed"
	"net/http"
	"path"
)

// Path is where the console's page is served.
const Path = "/console/"

// policy lets the page load its own files and call its own origin. With no trusted types, no string can become markup or script.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed web
var files embed.FS

// Dialect is a server.Dialect. It must be the first, so that a guest's own /console/ stays with the dialects that lead to guests.
//
// It asks for no token, as a browser can send none for a page. The files are the same for everybody, and hold no data.
// So it has no use for the gate, and leaving that type open keeps the server out of the CLI.
func Dialect[Gate any](_ Gate, next http.Handler) http.Handler { return withFiles(next) }

func withFiles(next http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", next)
	mux.HandleFunc("GET "+Path+"{file...}", func(w http.ResponseWriter, request *http.Request) {
		name := request.PathValue("file")
		if name == "" {
			name = "index.html"
		}
		content, err := files.ReadFile("web/" + name)
		if err != nil {
			next.ServeHTTP(w, request)
			return
		}
		for header, value := range map[string]string{
			"Content-Type": mediaType(name), "Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache",
			"Referrer-Policy": "no-referrer", "Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
		} {
			w.Header().Set(header, value)
		}
		_, _ = w.Write(content) // the caller may have gone
	})
	return mux
}

// mediaType does not ask the system, whose table may be wrong in ways that stop a browser from running a module.
func mediaType(name string) string {
	return map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}[path.Ext(name)] + "; charset=utf-8"
}
