package daemon

import (
	"log/slog"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
)

// parentProxy returns the proxy that guests' traffic goes through, or nil if that traffic goes out directly.
func (c Config) parentProxy(log *slog.Logger) (*egress.ParentProxy, error) {
	parent, err := egress.ParentProxyFromEnvironment(c.ProxyByName)
	switch {
	case parent != nil:
		log.Info("guests reach public addresses through HTTPS_PROXY", "proxy", parent.String(), "by_name", c.ProxyByName)
	case c.ProxyByName && err != nil:
		return nil, api.Invalid("--proxy-by-name", err.Error(), "Correct HTTPS_PROXY in forkd's environment.")
	case c.ProxyByName:
		return nil, api.Invalid("--proxy-by-name", "HTTPS_PROXY is not set", "Set HTTPS_PROXY in forkd's environment, or leave the flag out.")
	case err != nil:
		// This is not fatal, because HTTPS_PROXY may be meant for other programs. For example, it may name a SOCKS proxy.
		log.Warn("guests' traffic does not use HTTPS_PROXY", "error", err)
	}
	return parent, nil
}
