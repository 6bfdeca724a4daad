package gateway

import (
	"cmp"
	"context"
	"fmt"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/telemetry"
	"mitos.run/mitos/internal/template/pack"
)

// Create implements service.Sandboxes. A warm claim costs one call to a node, and two writes: the Sandbox object and its Secret.
func (g *Gateway) Create(ctx context.Context, request api.CreateRequest) (_ api.Sandbox, err error) {
	ctx, end := g.cluster.Telemetry.Trace(ctx, telemetry.Claim)
	defer end(&err)
	namespace := service.CallerOf(ctx).Org
	if namespace == "" {
		return api.Sandbox{}, noNamespace()
	} else if err := precheck.Create(request); err != nil {
		return api.Sandbox{}, err
	}
	head, err := g.cluster.HeadFor(ctx, request)
	if err != nil {
		return api.Sandbox{}, err
	}
	source, err := g.sourceOf(ctx, namespace, head, request)
	if err != nil {
		return api.Sandbox{}, err
	}
	spec := v1alpha1.SandboxSpec{Source: source}
	if request.Workspace != "" {
		spec.WorkspaceRef = reference(request.Workspace)
	}
	key := request.IdempotencyKey
	request.Image, request.LanguagePack, request.Template, request.Pool, request.Snapshot = "", "", "", "", ""
	placed, err := g.startSandboxes(ctx, namespace, key, request.Name, 1, spec, func(attempt cluster.Attempt) (cluster.Placed, error) {
		if request.Name != "" && attempt.First == "" {
			if err := g.freeName(ctx, cluster.KeyOf(request.Name)); err != nil {
				return cluster.Placed{}, err
			}
		}
		return g.cluster.Start(ctx, namespace, source, head, request, attempt)
	})
	if err != nil {
		return api.Sandbox{}, err
	}
	return placed.Sandboxes[0], nil
}

// Fork implements service.Sandboxes.
func (g *Gateway) Fork(ctx context.Context, id string, request api.ForkRequest) (_ api.ForkResult, err error) {
	ctx, end := g.cluster.Telemetry.Trace(ctx, telemetry.Fork)
	defer end(&err)
	parent, err := g.find(ctx, id)
	if err != nil {
		return api.ForkResult{}, err
	}
	spec := v1alpha1.SandboxSpec{Source: v1alpha1.Source{FromSandbox: reference(parent.Name)}, AllowSecretInheritance: request.AllowSecretInheritance}
	placed, err := g.startSandboxes(ctx, parent.Namespace, request.IdempotencyKey, "", request.Count(), spec, func(attempt cluster.Attempt) (cluster.Placed, error) {
		return g.cluster.Fork(ctx, parent, request, attempt)
	})
	return placed.ForkResult, err
}

// startSandboxes calls place to start count VMs, and then creates a Sandbox object for each VM. key is the request's idempotency key.
// A repeated request goes to the node that served it first, because that node remembers the key.
func (g *Gateway) startSandboxes(
	ctx context.Context, namespace, key, name string, count int, spec v1alpha1.SandboxSpec, place func(cluster.Attempt) (cluster.Placed, error),
) (placed cluster.Placed, err error) {
	attempt, digest := cluster.Attempt{}, ""
	if key != "" {
		// Callers who come through the API server have no API key to keep their idempotency keys apart, so the namespace does that.
		attempt.Key = cluster.Digest(namespace, key)
		digest = cluster.Digest(attempt.Key)[:32]
		unlock, err := g.requests.Lock(ctx, digest)
		if err != nil {
			return placed, err
		}
		defer unlock()
		for _, earlier := range g.cluster.Indexed(ctx, cluster.IndexRequest, digest) {
			attempt.First = cluster.StatusOf(&earlier).Node
		}
	}
	// The sandboxes of a repeated request already count against the quota.
	if attempt.First == "" {
		if err := g.precheckQuota(ctx, count); err != nil {
			return placed, err
		}
	}
	if placed, err = place(attempt); err != nil {
		return cluster.Placed{}, err
	}
	// The spec holds no environment variables and no outputs, because callers put credentials in those.
	spec.TTLSecondsAfterFinished = new(int32(0))
	err = g.withinQuota(ctx, placed, func() error {
		return g.cluster.CreateObjects(context.WithoutCancel(ctx), placed, func(_ int, s *v1alpha1.Sandbox) {
			s.Name, s.Spec = cmp.Or(cluster.KeyOf(name).Name, s.Name), spec
			if digest != "" {
				s.Labels[v1alpha1.LabelRequest] = digest
			}
		})
	})
	// Without an idempotency key, a caller that has hung up can never learn the ids, so the VMs are discarded.
	if key == "" {
		err = cmp.Or(err, context.Cause(ctx))
	}
	if err != nil && attempt.First == "" {
		g.cluster.Discard(ctx, placed)
	}
	if err != nil {
		return cluster.Placed{}, err
	}
	return placed, nil
}

// freeName makes a name available, by removing the object of an ended sandbox that had the name. It fails if the name is still in use.
func (g *Gateway) freeName(ctx context.Context, key client.ObjectKey) error {
	old := &v1alpha1.Sandbox{}
	if err := g.cluster.Get(ctx, key, old); err != nil {
		return client.IgnoreNotFound(err)
	}
	vm, err := g.Get(ctx, cluster.Qualify(key))
	if ended := vm.Phase == api.PhaseLost || api.HasCode(err, api.CodeNotFound); !ended || !madeByGateway(old) {
		return api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a sandbox %q", key.Name), "another sandbox has that name",
			"Choose another name, or terminate or delete that sandbox.")
	}
	return g.remove(ctx, old)
}

// sourceOf returns what a create request starts from. If the request names an image, sourceOf creates the image's pool on first use.
func (g *Gateway) sourceOf(ctx context.Context, namespace string, head cluster.Head, request api.CreateRequest) (v1alpha1.Source, error) {
	switch {
	case request.Snapshot != "":
		return v1alpha1.Source{FromCheckpoint: reference(request.Snapshot)}, nil
	case request.Pool != "":
		return v1alpha1.Source{PoolRef: reference(request.Pool)}, nil
	case request.Template != "":
		return v1alpha1.Source{TemplateRef: reference(request.Template)}, nil
	case request.Image+request.LanguagePack == "" && head.Resumable():
		// Use the template of the workspace's head, so that the sandbox has the tools that the files were made with.
		if _, gone := g.cluster.FindTemplate(ctx, cluster.KeyOf(head.Template)); gone == nil {
			return v1alpha1.Source{TemplateRef: reference(head.Template)}, nil
		}
	}
	pool, err := g.defaultPool(ctx, namespace, cmp.Or(request.Image, request.LanguagePack, pack.Default))
	if request.Resources != (api.Resources{}) {
		return v1alpha1.Source{TemplateRef: reference(pool)}, err
	}
	return v1alpha1.Source{PoolRef: reference(pool)}, err
}
