// Package manager is mitos-controller: the PKI, the reconcilers and the gateway, all in whichever replica leads.
package manager

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	clientscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/klog/v2"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	"sigs.k8s.io/controller-runtime/pkg/log"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/metrics"
	"sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/agentsandbox"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/controller"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/pki"
	"mitos.run/mitos/internal/telemetry"
)

const serviceName = "mitos-gateway"

// Config holds the controller's flags, and where it runs.
type Config struct {
	Namespace, Pod            string
	TLSAddr, Addr, HealthAddr string
	PreviewAddr, PreviewURL   string
	AuditLog                  string
	MetricsAddr, OTLPEndpoint string
	CertificateLife           time.Duration
	AgentSandbox              bool
	OpenRouterAddr            string
}

// Run serves until ctx ends, or the lease is lost.
func Run(ctx context.Context, c Config, logger *slog.Logger) error {
	log.SetLogger(logr.FromSlogHandler(logger.Handler()))
	klog.SetSlogLogger(logger)
	switch {
	case c.Namespace == "" || c.Pod == "":
		return api.Invalid("environment", "POD_NAMESPACE or POD_NAME is not set", "Run it as `kubectl apply -k deploy/` does.")
	case c.CertificateLife < time.Minute:
		return api.Invalid("--certificate-life", "it is under a minute", "Give one such as 2160h.")
	case c.OpenRouterAddr != "" && !c.AgentSandbox:
		return api.Invalid("--open-router-addr", "it serves only the sandboxes of --agent-sandbox", "Give that too.")
	}
	observed, err := telemetry.Open(ctx, telemetry.Options{
		Program: "mitos-controller", Prefix: "mitos_controller_", OTLPEndpoint: c.OTLPEndpoint, Registry: metrics.Registry, Log: logger,
	})
	if err != nil {
		return err
	}
	defer observed.Close()
	m, err := c.newManager()
	if err != nil {
		return api.NewError(api.CodeSetupFailed, "cannot reach the cluster", err.Error(), "Run it in a pod, or set KUBECONFIG. The CRDs of deploy/crds must be installed.")
	}
	keeper := &pki.Keeper{Client: m.GetClient(), Namespace: c.Namespace, Service: serviceName, Life: c.CertificateLife}
	// Before the election, since every reconciler needs a certificate. Replicas that race agree through the API server.
	if err := retry(ctx, logger, "make the certificates", keeper.Renew); err != nil {
		return err
	}
	nodes := fleet.New(ctx, m.GetCache(), c.Namespace, keeper.ToNodes, logger)
	shared := &cluster.Cluster{Client: m.GetClient(), Live: m.GetAPIReader(), Fleet: nodes, Telemetry: observed, Log: logger}
	front := &front{Config: c, cluster: shared, keeper: keeper}
	// A container that was restarted may still have the label.
	err = errors.Join(front.label(ctx, c.Pod, false), controller.Add(ctx, m, shared), m.Add(manager.RunnableFunc(front.run)),
		m.AddHealthzCheck("ping", healthz.Ping), m.AddReadyzCheck("ping", healthz.Ping))
	if c.AgentSandbox {
		err = errors.Join(err, agentsandbox.Add(m, shared))
	}
	if err != nil {
		return err
	}
	return m.Start(ctx)
}

func (c Config) newManager() (manager.Manager, error) {
	scheme := runtime.NewScheme()
	rest, err := config.GetConfig()
	if err = errors.Join(err, clientscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	return manager.New(rest, manager.Options{
		Scheme: scheme, HealthProbeBindAddress: c.HealthAddr, Metrics: server.Options{BindAddress: cmp.Or(c.MetricsAddr, "0")},
		LeaderElection: true, LeaderElectionID: "mitos-controller", LeaderElectionNamespace: c.Namespace, LeaderElectionReleaseOnCancel: true,
		Cache: cache.Options{
			DefaultTransform: cache.TransformStripManagedFields(),
			ByObject:         map[client.Object]cache.ByObject{&corev1.Pod{}: {Label: labels.SelectorFromSet(labels.Set{v1alpha1.LabelApp: v1alpha1.App})}},
		},
		// It may read a Secret that it knows the name of, and list none but its own.
		Client: client.Options{Cache: &client.CacheOptions{DisableFor: []client.Object{&corev1.Secret{}}}},
	})
}

// retry repeats a step until it succeeds, or ctx ends.
func retry(ctx context.Context, logger *slog.Logger, what string, step func(context.Context) error) error {
	for pause := 200 * time.Millisecond; ; pause = min(2*pause, 10*time.Second) {
		err := step(ctx)
		if err == nil {
			return nil
		}
		logger.Warn("cannot "+what, "error", err)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
