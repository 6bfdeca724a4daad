package controller

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

// rebuildDelay is how long to wait before retrying a build in which a step failed. A change to the object retries at once.
const rebuildDelay = 10 * time.Minute

// templates reconciles SandboxTemplates. It builds each template once, and keeps every node's copy at the same build.
type templates struct {
	reconciler
	// failed maps a template's key to its latest failedBuild.
	failed sync.Map
}

type failedBuild struct {
	buildID string
	err     error
	at      time.Time
}

func (r *templates) add(m manager.Manager) error {
	return build(m, "template").For(&v1alpha1.SandboxTemplate{}, onSpecChange()).
		// A pool may opt its template in to emulation.
		Watches(&v1alpha1.SandboxPool{}, enqueue(func(p client.Object) []client.ObjectKey {
			return []client.ObjectKey{cluster.TemplateKey(p.(*v1alpha1.SandboxPool))}
		}), onSpecChange()).
		WatchesRawSource(r.onFleet(func(ctx context.Context, before, now *fleet.Member) []client.ObjectKey {
			keys := keysOf(changedKeys(before, now, func(m *fleet.Member) map[string]string { return m.Report.Templates }))
			if eligibilityChanged(before, now) {
				keys = append(keys, r.every(ctx, &v1alpha1.SandboxTemplateList{})...)
			}
			return keys
		})).Complete(r.afterNodesReport(r))
}

func (r *templates) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	t := &v1alpha1.SandboxTemplate{}
	if err := r.Get(ctx, request.NamespacedName, t); apierrors.IsNotFound(err) {
		r.failed.Delete(request.NamespacedName)
		return reconcile.Result{}, r.DropTemplate(ctx, request.NamespacedName)
	} else if err != nil {
		return reconcile.Result{}, err
	}
	failure := r.build(ctx, t)
	for _, m := range r.Fleet.Answering() {
		if failure == nil && m.Report.Templates[cluster.NameOf(t)] != "" {
			_, failure = r.CopyTemplate(ctx, t, m)
		}
	}
	buildID, holders := r.Holders(t)
	// Keep listing a node that is only restarting, since it still has the build.
	nodes := slices.DeleteFunc(slices.Clone(t.Status.Nodes), func(name string) bool {
		m := r.Fleet.Get(ctx, name)
		return m.Answers() || m.Lost() || buildID != t.Status.Edition
	})
	for _, m := range holders {
		nodes = append(nodes, m.Name)
	}
	slices.Sort(nodes)
	return r.reportResult(ctx, t, &t.Status.Observed, failure, func() {
		t.Status.Edition, t.Status.Nodes = buildID, nodes
		if nodes == nil {
			t.Status.Edition = ""
		}
		t.Status.MovedBytes = cmp.Or(r.Moved(t), t.Status.MovedBytes)
	})
}

func (r *templates) build(ctx context.Context, t *v1alpha1.SandboxTemplate) error {
	key, wanted := client.ObjectKeyFromObject(t), cluster.BuildIDOf(t)
	if buildID, holders := r.Holders(t); buildID == wanted && holders != nil {
		return nil
	}
	if noted, found := r.failed.Load(key); found {
		if last := noted.(failedBuild); last.buildID == wanted && time.Since(last.at) < rebuildDelay {
			return last.err
		}
	}
	if ready := t.Status.Conditions; len(ready) == 0 || ready[0].ObservedGeneration != t.Generation {
		if err := r.report(ctx, t, &t.Status.Observed, cluster.NotReady(cluster.ReasonWaiting, "It is being built"), func() {}); err != nil {
			return err
		}
	}
	err := r.EnsureBuilt(ctx, t)
	if api.HasCode(err, api.CodeBuildFailed) {
		r.failed.Store(key, failedBuild{wanted, err, time.Now()})
	}
	return err
}
