// Package manager wires up the mitos-controller program. It starts the certificates' renewal, the reconcilers and the gateway,
// which all run in whichever replica holds the leader's lease.
package manager

import (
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

// Config holds the controller's flags, and the names of its own namespace and pod.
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
		return api.Invalid("environment", "POD_NAMESPACE or POD_NAME is not set", "Set both, as the Deployment in deploy/ does.")
	case c.CertificateLife < time.Minute:
		return api.Invalid("--certificate-life", "it is under a minute", "Give a duration such as 2160h.")
	case c.OpenRouterAddr != "" && !c.AgentSandbox:
		return api.Invalid("--open-router-addr", "it serves only the sandboxes of --agent-sandbox", "Add --agent-sandbox.")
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
		return api.NewError(api.CodeSetupFailed, "cannot reach the cluster", err.Error(), "Run the controller in a pod, or set KUBECONFIG. The CRDs of deploy/crds must be installed.")
	}
	keeper := &pki.Keeper{Client: m.GetClient(), Namespace: c.Namespace, Service: serviceName, Life: c.CertificateLife}
	// Make the certificates before the election, since every reconciler needs them. If replicas race, the API server lets only
	// one write win.
	if err := retry(ctx, logger, "make the certificates", keeper.Renew); err != nil {
		return err
	}
	nodes := fleet.New(ctx, m.GetCache(), c.Namespace, keeper.ToNodes, logger)
	shared := &cluster.Cluster{Client: m.GetClient(), Live: m.GetAPIReader(), Fleet: nodes, Telemetry: observed, Log: logger}
	gateway := &gatewayServer{Config: c, cluster: shared, keeper: keeper}
	// A restarted container's pod may still have the leader's label.
	if err := gateway.label(ctx, c.Pod, false); err != nil {
		return err
	}
	if err := controller.Add(ctx, m, shared); err != nil {
		return err
	}
	if err := m.Add(manager.RunnableFunc(gateway.run)); err != nil {
		return err
	}
	if c.AgentSandbox {
		if err := agentsandbox.Add(m, shared); err != nil {
			return err
		}
	}
	if err := c.addMonitoring(ctx, m, logger); err != nil {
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
		Scheme: scheme, Metrics: server.Options{BindAddress: noAddress}, // see addMonitoring
		LeaderElection: true, LeaderElectionID: "mitos-controller", LeaderElectionNamespace: c.Namespace, LeaderElectionReleaseOnCancel: true,
		Cache: cache.Options{
			DefaultTransform: cache.TransformStripManagedFields(),
			ByObject:         map[client.Object]cache.ByObject{&corev1.Pod{}: {Label: labels.SelectorFromSet(labels.Set{v1alpha1.LabelApp: v1alpha1.App})}},
		},
		// Secrets are not cached. A cache needs the right to list them, and outside its own namespace the controller may only
		// read them by name.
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
