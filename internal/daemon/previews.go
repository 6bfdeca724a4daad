package daemon

import (
	"fmt"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

// servePreviews serves preview URLs. With --preview-addr it listens at once. Otherwise it opens a loopback port when the first preview is requested.
func (c Config) servePreviews(l *listeners, apiAddr address, node service.Service, options server.Options) (previews *server.Previews, err error) {
	listen := sync.OnceValues(func() (string, error) {
		addr := c.PreviewAddr
		if addr == "" {
			if apiAddr.public() {
				return "", api.NewError(api.CodeSetupFailed, "this server offers no previews", "the server was started without --preview-addr",
					"Start forkd with --preview-addr and --preview-url, or use `mitos sandbox port-forward`.")
			}
			addr = "127.0.0.1:0"
		}
		bound, err := l.open("previews", "--preview-addr", addr, l.web(previews, nil))
		if err != nil {
			return "", err
		}
		if c.PreviewURL != "" {
			return strings.TrimSuffix(c.PreviewURL, "/") + "/", nil
		}
		// Browsers resolve every subdomain of localhost to loopback.
		return fmt.Sprintf("http://*.localhost:%d/", bound.Port), nil
	})
	previews = server.NewPreviews(node, options.Keys, options.Token, listen)
	if c.PreviewAddr != "" {
		_, err = listen()
	}
	return previews, err
}
