package gateway

import (
	"cmp"
	"context"
	"fmt"
	"slices"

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
	namespace, err := g.namespaceOfFork(ctx, id, request.IdempotencyKey)
	if err != nil {
		return api.ForkResult{}, err
	}
	spec := v1alpha1.SandboxSpec{AllowSecretInheritance: request.AllowSecretInheritance}
	placed, err := g.startSandboxes(ctx, namespace, request.IdempotencyKey, "", request.Count(), spec, func(attempt cluster.Attempt) (cluster.Placed, error) {
		for _, child := range g.madeByRequest(ctx, namespace, request.IdempotencyKey) {
			if placed, isRepeat, err := g.cluster.RepeatFork(ctx, id, &child, request, attempt.Key); isRepeat {
				return placed, err
			}
		}
		parent, err := g.find(ctx, id)
		if err != nil {
			return cluster.Placed{}, err
		}
		return g.cluster.Fork(ctx, parent, request, attempt)
	})
	return placed.ForkResult, err
}

// namespaceOfFork returns the namespace of a fork's parent. If the parent has ended, it returns the namespace in which the caller can see
// the children of an earlier request with this idempotency key.
func (g *Gateway) namespaceOfFork(ctx context.Context, id, key string) (string, error) {
	parent, noParent := g.find(ctx, id)
	if noParent == nil {
		return parent.Namespace, nil
	}
	var children v1alpha1.SandboxList
	if key != "" && g.cluster.List(ctx, &children, inOwnNamespace(ctx), client.HasLabels{v1alpha1.LabelRequest}, client.UnsafeDisableDeepCopy) == nil {
		for _, child := range children.Items {
			if child.Labels[v1alpha1.LabelRequest] == requestLabel(child.Namespace, key) {
				return child.Namespace, nil
			}
		}
	}
	return "", noParent
}

// keyOnNode returns the idempotency key that a node gets for a caller's key.
// Callers who come through the API server have no API key to keep their idempotency keys apart, so the namespace does that.
func keyOnNode(namespace, key string) string { return cluster.Digest(namespace, key) }

// requestLabel returns the label value that marks the objects of the request with this idempotency key.
func requestLabel(namespace, key string) string {
	return cluster.Digest(keyOnNode(namespace, key))[:32]
}

// madeByRequest returns the objects that an earlier request with this idempotency key made. They must not be changed.
func (g *Gateway) madeByRequest(ctx context.Context, namespace, key string) []v1alpha1.Sandbox {
	if key == "" {
		return nil
	}
	labelled := g.cluster.Indexed(ctx, cluster.IndexRequest, requestLabel(namespace, key))
	return slices.DeleteFunc(labelled, func(s v1alpha1.Sandbox) bool { return s.Namespace != namespace })
}

// startSandboxes calls place to start count VMs, and then creates a Sandbox object for each VM. key is the request's idempotency key.
// A repeated request goes to the node that served it first, because that node remembers the key.
func (g *Gateway) startSandboxes(
	ctx context.Context, namespace, key, name string, count int, spec v1alpha1.SandboxSpec, place func(cluster.Attempt) (cluster.Placed, error),
) (placed cluster.Placed, err error) {
	attempt, label := cluster.Attempt{}, ""
	if key != "" {
		attempt.Key, label = keyOnNode(namespace, key), requestLabel(namespace, key)
		unlock, err := g.requests.Lock(ctx, label)
		if err != nil {
			return placed, err
		}
		defer unlock()
		for _, earlier := range g.madeByRequest(ctx, namespace, key) {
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
	if placed.Parent != "" {
		spec.Source.FromSandbox = &v1alpha1.Reference{Name: placed.Parent}
	}
	err = g.withinQuota(ctx, placed.Sandboxes, func() error {
		return g.cluster.CreateObjects(context.WithoutCancel(ctx), placed, func(i int, s *v1alpha1.Sandbox) {
			// The sandbox of a repeated request may have given its name up since.
			if earlier := g.cluster.ObjectOf(ctx, placed.Sandboxes[i]); earlier != nil && earlier.Name == s.Name {
				placed.Sandboxes[i].Name = ""
			} else if name != "" {
				s.Name = cluster.KeyOf(name).Name
			}
			s.Spec = spec
			if label != "" {
				s.Labels[v1alpha1.LabelRequest] = label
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

// freeName makes a name available, by removing the object of an ended or lost sandbox that had the name. It fails if the name is still in use.
// A lost sandbox whose files may still exist is not ended. From then on it is known only by its id.
func (g *Gateway) freeName(ctx context.Context, key client.ObjectKey) error {
	old := &v1alpha1.Sandbox{}
	if err := g.cluster.Get(ctx, key, old); err != nil {
		return client.IgnoreNotFound(err)
	}
	m, vm, err := g.cluster.Locate(ctx, old)
	if err == nil {
		vm, err = m.Get(ctx, vm.ID) // the node's report may lag behind
	}
	gone := api.HasCode(err, api.CodeNotFound) || cluster.IsLostForGood(err)
	lost := vm.Phase == api.PhaseLost || api.HasCode(err, api.CodeSandboxLost)
	if !gone && !lost || !cluster.MadeByGateway(old) {
		return api.NewError(api.CodeConflict, fmt.Sprintf("cannot name a sandbox %q", key.Name), "another sandbox has that name",
			"Choose another name, or terminate or delete that sandbox.")
	}
	if !gone && old.DeletionTimestamp == nil {
		if err := g.cluster.CopyUnderID(ctx, old); err != nil {
			return err
		}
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
