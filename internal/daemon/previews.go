package daemon

import (
	"fmt"
	"strings"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/service"
)

// servePreviews opens no port until a preview is asked for, unless there is --preview-addr.
func (c Config) servePreviews(l *listeners, apiAddr address, node service.Service, options server.Options) (previews *server.Previews, err error) {
	listen := sync.OnceValues(func() (string, error) {
		addr := c.PreviewAddr
		if addr == "" {
			if addr = "127.0.0.1:0"; apiAddr.public() {
				return "", api.NewError(api.CodeSetupFailed, "this server offers no previews", "it has no address for them",
					"Start forkd with --preview-addr and --preview-url, or use `mitos sandbox port-forward`.")
			}
		}
		bound, err := l.open("previews", "--preview-addr", addr, l.web(previews, nil))
		if err != nil {
			return "", err
		}
		if c.PreviewURL != "" {
			return strings.TrimSuffix(c.PreviewURL, "/") + "/", nil
		}
		// Browsers take every name below localhost for loopback.
		return fmt.Sprintf("http://*.localhost:%d/", bound.Port), nil
	})
	previews = server.NewPreviews(node, options.Keys, options.Token, listen)
	if c.PreviewAddr != "" {
		_, err = listen()
	}
	return previews, err
}
