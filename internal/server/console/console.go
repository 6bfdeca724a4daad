// Package console is the web console. The page in web/ is a set of static files that calls /v1, and every server serves it.
// Proxy serves the same page for `mitos console`, and adds the user's credentials to its calls.
package console

import (
	"embed"
	"net/http"
	"path"
)

// Path is where the console's page is served.
const Path = "/console/"

// policy is the Content-Security-Policy. It lets the page load only its own files, and call only its own origin.
// It requires trusted types and allows none, so no string can become markup or script.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed web
var files embed.FS

// Dialect is a server.Dialect that serves the page. List it first, so that it sees a request last.
// A request for a guest's own /console/ then goes to the dialects that lead to guests.
//
// It asks for no token, because a browser cannot send one when it loads a page. The files are the same for everybody, and hold no data.
// So it does not use the gate. The gate's type is a parameter so that the CLI can import this package without the server.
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

// mediaType does not use the system's table of types. A wrong entry there would stop a browser from running a module.
func mediaType(name string) string {
	return map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}[path.Ext(name)] + "; charset=utf-8"
}
