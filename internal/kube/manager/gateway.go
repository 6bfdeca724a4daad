package manager

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/agentsandbox"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/gateway"
	"mitos.run/mitos/internal/kube/pki"
	"mitos.run/mitos/internal/server"
	router "mitos.run/mitos/internal/server/agentsandbox"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/server/console"
	"mitos.run/mitos/internal/server/e2b"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/util/httpserve"
)

const upkeepInterval = 10 * time.Second

// gatewayServer serves the gateway on the leading replica, and points the Service and the Kubernetes API server at that replica.
type gatewayServer struct {
	Config
	cluster    *cluster.Cluster
	keeper     *pki.Keeper
	aggregated gateway.Aggregated
}

func (f *gatewayServer) run(ctx context.Context) (err error) {
	log, backend := f.cluster.Log, gateway.New(f.cluster)
	// The operator's token is random and never shown. In a cluster, an operator is anybody whom RBAC admits to every namespace.
	options := server.Options{Token: rand.Text(), Delegate: gateway.NewAccess(f.cluster).Delegate, Telemetry: f.cluster.Telemetry, Log: log}
	if options.Keys, err = keys.Open(gateway.KeySecrets{Client: f.cluster.Client, Namespace: f.Namespace}, log); err != nil {
		return err
	}
	if f.AuditLog != "" {
		if options.Audit, err = audit.Open(f.AuditLog); err != nil {
			return err
		}
		defer options.Audit.Close()
	}
	if err := server.CheckPreviewURL(f.PreviewURL, f.PreviewAddr); err != nil {
		return err
	}
	if err := f.cluster.Fleet.ConnectAll(ctx); err != nil {
		return err
	}
	f.exposeMetrics(ctx)
	options.Previews = server.NewPreviews(backend, options.Keys, options.Token, f.previewPattern)
	e2bAPI := e2b.New()
	defer e2bAPI.Close()
	f.aggregated.V1 = server.New(backend, options, console.Dialect, e2bAPI.Dialect, router.Router)
	options.Delegate = agentsandbox.AdmitAnybody(f.cluster)
	openRouter := server.New(backend, options, router.RouterOnly)

	serving, ctx := errgroup.WithContext(ctx)
	serve := func(what, flag, addr string, handler http.Handler, secure *tls.Config) {
		if addr == "" {
			return
		}
		listener, err := httpserve.Listen(ctx, what, flag, addr)
		serving.Go(func() error {
			if err != nil {
				return err
			} else if secure != nil {
				listener = tls.NewListener(listener, secure)
			}
			return httpserve.Run(ctx, listener, handler, log)
		})
	}
	serve("the API server", "--tls-addr", f.TLSAddr, &f.aggregated, &tls.Config{
		MinVersion: tls.VersionTLS12, ClientAuth: tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return f.keeper.Certificate(), nil },
	})
	serve("clients", "--addr", f.Addr, f.aggregated.V1, nil)
	serve("previews", "--preview-addr", f.PreviewAddr, options.Previews, nil)
	serve("the open router", "--open-router-addr", f.OpenRouterAddr, openRouter, nil)
	serving.Go(func() error {
		log.Info("serving the gateway")
		for retry(ctx, log, "keep the gateway reachable", f.upkeep) == nil {
			select {
			case <-time.After(upkeepInterval):
			case <-ctx.Done():
				return nil
			}
		}
		return nil
	})
	return serving.Wait()
}

func (f *gatewayServer) previewPattern() (string, error) {
	if f.PreviewURL == "" {
		return "", api.NewError(api.CodeSetupFailed, "this cluster offers no previews", "no preview URL is configured",
			"Start mitos-controller with --preview-addr and --preview-url, or use `mitos sandbox port-forward`.")
	}
	return strings.TrimSuffix(f.PreviewURL, "/") + "/", nil
}
