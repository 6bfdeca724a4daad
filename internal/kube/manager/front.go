package manager

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/audit"
	"mitos.run/mitos/internal/httpserve"
	"mitos.run/mitos/internal/keys"
	"mitos.run/mitos/internal/kube/agentsandbox"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/gateway"
	"mitos.run/mitos/internal/kube/pki"
	"mitos.run/mitos/internal/server"
	router "mitos.run/mitos/internal/server/agentsandbox"
	"mitos.run/mitos/internal/server/console"
	"mitos.run/mitos/internal/server/e2b"
)

const upkeepInterval = 10 * time.Second

// front serves the gateway, and leads the Service and the API server to it.
type front struct {
	Config
	cluster    *cluster.Cluster
	keeper     *pki.Keeper
	aggregated gateway.Aggregated
}

func (f *front) run(ctx context.Context) (err error) {
	log, backend := f.cluster.Log, gateway.New(f.cluster)
	// Nobody has the operator's token. An operator is whom RBAC lets into every namespace.
	options := server.Options{Token: rand.Text(), Delegate: gateway.NewAccess(f.cluster).Delegate, Telemetry: f.cluster.Telemetry, Log: log}
	if options.Keys, err = keys.Open(gateway.KeyShelf{Client: f.cluster.Client, Namespace: f.Namespace}, log); err != nil {
		return err
	}
	if f.AuditLog != "" {
		if options.Audit, err = audit.Open(f.AuditLog); err != nil {
			return err
		}
		defer options.Audit.Close()
	}
	if err := errors.Join(server.CheckPreviewURL(f.PreviewURL, f.PreviewAddr), f.cluster.Fleet.Gather(ctx)); err != nil {
		return err
	}
	f.exposeMetrics(ctx)
	options.Previews = server.NewPreviews(backend, options.Keys, options.Token, f.previewPattern)
	e2bAPI := e2b.New()
	defer e2bAPI.Close()
	f.aggregated.V1 = server.New(backend, options, console.Dialect, e2bAPI.Dialect, router.Router)
	options.Delegate = agentsandbox.AdmitAnybody(f.cluster)
	openRouter := server.New(backend, options, router.Alone)

	serving, ctx := errgroup.WithContext(ctx)
	serve := func(flag, addr string, handler http.Handler, secure *tls.Config) {
		if addr == "" {
			return
		}
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
		serving.Go(func() error {
			if err != nil {
				return api.NewError(api.CodeSetupFailed, "cannot listen", err.Error(), "Give a free HOST:PORT as "+flag+".")
			} else if secure != nil {
				listener = tls.NewListener(listener, secure)
			}
			return httpserve.Run(ctx, listener, handler, log)
		})
	}
	serve("--tls-addr", f.TLSAddr, &f.aggregated, &tls.Config{
		MinVersion: tls.VersionTLS12, ClientAuth: tls.RequestClientCert,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return f.keeper.Certificate(), nil },
	})
	serve("--addr", f.Addr, f.aggregated.V1, nil)
	serve("--preview-addr", f.PreviewAddr, options.Previews, nil)
	serve("--open-router-addr", f.OpenRouterAddr, openRouter, nil)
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

func (f *front) previewPattern() (string, error) {
	if f.PreviewURL == "" {
		return "", api.NewError(api.CodeSetupFailed, "this cluster offers no previews", "it has no URL for them",
			"Start mitos-controller with --preview-addr and --preview-url, or use `mitos sandbox port-forward`.")
	}
	return strings.TrimSuffix(f.PreviewURL, "/") + "/", nil
}

func (f *front) upkeep(ctx context.Context) error {
	err := errors.Join(f.keeper.Renew(ctx), f.aggregated.Learn(ctx, f.cluster.Live), f.publishAuthority(ctx))
	var pods corev1.PodList
	err = errors.Join(err, f.cluster.List(ctx, &pods, client.InNamespace(f.Namespace), client.MatchingLabels{v1alpha1.LabelComponent: "controller"}))
	for _, pod := range pods.Items {
		if leads := pod.Name == f.Pod; leads != (pod.Labels[v1alpha1.LabelLeader] == "true") {
			err = errors.Join(err, f.label(ctx, pod.Name, leads))
		}
	}
	return err
}

// label puts a replica into the Service, or takes it out.
func (f *front) label(ctx context.Context, name string, leads bool) error {
	var value any
	if leads {
		value = "true"
	}
	pod := &corev1.Pod{ObjectMeta: cluster.Meta(client.ObjectKey{Namespace: f.Namespace, Name: name})}
	return client.IgnoreNotFound(f.cluster.Patch(ctx, pod, merge(map[string]any{"metadata": map[string]any{"labels": map[string]any{v1alpha1.LabelLeader: value}}})))
}

// publishAuthority changes nothing if the APIService has it already.
func (f *front) publishAuthority(ctx context.Context) error {
	service := &unstructured.Unstructured{}
	service.SetAPIVersion("apiregistration.k8s.io/v1")
	service.SetKind("APIService")
	service.SetName("v1." + api.GatewayGroup)
	return f.cluster.Patch(ctx, service, merge(map[string]any{"spec": map[string]any{"caBundle": f.keeper.Authority()}}))
}

func merge(change map[string]any) client.Patch {
	text, _ := json.Marshal(change)
	return client.RawPatch(types.MergePatchType, text)
}
