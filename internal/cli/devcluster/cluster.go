// Package devcluster implements `mitos dev`, which installs mitos into a development cluster by running kind and kubectl.
package devcluster

import (
	"context"
	"fmt"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

const (
	// Name is the name of the kind cluster.
	Name = "mitos-dev"
	// Pool is the name of the pool that deploy/dev creates.
	Pool = "dev-default"

	// devAnnotation is the annotation that deploy/dev puts on the default namespace. Down removes nothing from a cluster without it.
	devAnnotation = "mitos.run/dev"
)

// Cluster is where mitos is to run.
type Cluster struct {
	// Existing uses kubectl's current context instead of a kind cluster.
	Existing bool
	// Kubeconfig is a file, or empty for kubectl's default.
	Kubeconfig string
	// Log gets progress, and what the programs print.
	Log io.Writer

	// context is chosen once at the start, so that switching kubectl's current context cannot send the remaining steps to another cluster.
	context string
}

// Up installs mitos, and waits until the pool is ready. It may be run again.
func (c Cluster) Up(ctx context.Context) (err error) {
	reloaded := false
	if c.Existing {
		c.context, err = c.currentContext(ctx)
	} else {
		c.context = "kind-" + Name
		reloaded, err = c.startKind(ctx)
	}
	if err != nil {
		return err
	}
	fmt.Fprintf(c.Log, "Installing mitos into the context %s.\n", c.context)
	steps := []step{
		{"crds/*", "apply -f -"},
		{"crds/*", "wait --for=condition=Established --timeout=1m -f -"},
		{"dev/*", "apply -f -"},
		{"", "label nodes --all --overwrite " + v1alpha1.LabelKVM + "=true"},
		{"mitos.yaml", "apply -f -"},
	}
	if reloaded {
		// The images were reloaded under the same tags, so the pods must be restarted to use them.
		steps = append(steps, step{"", "-n mitos rollout restart deployment/mitos-controller daemonset/mitos-forkd"})
	}
	if err := c.apply(ctx, steps...); err != nil {
		return err
	}
	return c.awaitPool(ctx)
}

func (c Cluster) awaitPool(ctx context.Context) error {
	err := c.apply(ctx,
		step{"", "-n mitos rollout status --timeout=5m deployment/mitos-controller"},
		step{"", "-n mitos rollout status --timeout=5m daemonset/mitos-forkd"},
		step{"", "wait --for=condition=Available --timeout=2m apiservice/v1." + api.GatewayGroup})
	if err != nil {
		return withRemedy(err, "See `kubectl -n mitos describe pods`. The nodes need the images mitos-controller:ci and mitos-forkd:ci.")
	}
	fmt.Fprintf(c.Log, "Waiting for the pool %s. Its first build takes minutes.\n", Pool)
	if err := c.apply(ctx, step{"", "-n default wait --for=condition=Ready --timeout=30m sandboxpools.mitos.run/" + Pool}); err != nil {
		return withRemedy(err, "See `kubectl -n default describe sandboxpool "+Pool+"`.")
	}
	fmt.Fprintf(c.Log, "Ready. Try: mitos run -n default --pool %s echo hello\n", Pool)
	return nil
}

// Down undoes Up.
func (c Cluster) Down(ctx context.Context) (err error) {
	if !c.Existing {
		return c.deleteKind(ctx)
	}
	if c.context, err = c.currentContext(ctx); err != nil {
		return err
	}
	marked, err := output(c.kubectl(ctx, "get", "namespace", "default", "-o", `jsonpath={.metadata.annotations.mitos\.run/dev}`))
	if err != nil {
		return err
	} else if marked != "true" {
		fmt.Fprintf(c.Log, "Nothing was removed: `mitos dev up` has not installed into the context %s.\n", c.context)
		return nil
	}
	fmt.Fprintf(c.Log, "Removing mitos from the context %s.\n", c.context)
	const all = " --all --all-namespaces --timeout=5m"
	return c.apply(ctx,
		// Delete these while the controller still runs, since it ends their VMs. Sandboxes go before the workspaces that they commit to.
		step{"", "delete sandboxforks.mitos.run,sandboxclaims.mitos.run,sandboxes.mitos.run" + all},
		step{"", "delete sandboxpools.mitos.run,sandboxtemplates.mitos.run,workspaces.mitos.run,workspacerevisions.mitos.run" + all},
		step{"mitos.yaml", "delete --ignore-not-found --timeout=5m -f -"},
		// The spares' husks have ended along with forkd, and no controller is left to delete their pods.
		step{"", "delete pods --all-namespaces --timeout=5m -l " + v1alpha1.LabelHusk},
		step{"", "label nodes --all " + v1alpha1.LabelKVM + "-"},
		step{"", "label namespace default " + v1alpha1.LabelAllowEmulation + "-"},
		step{"", "annotate namespace default " + devAnnotation + "-"},
		step{"crds/*", "delete --ignore-not-found --timeout=5m -f -"})
}
