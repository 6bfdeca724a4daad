package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"reflect"
	"slices"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/service/precheck"
	"mitos.run/mitos/internal/template"
)

// oneSpare is the size of the pools that the gateway creates unasked, for an image or a template.
func oneSpare() api.PoolSize {
	return api.PoolSize{Autoscale: &api.Autoscale{MaxWarm: 1, TargetSpare: 1}}
}

// defaultPool returns the name of an image's pool, once the pool's template is built. It creates the pool if there is none.
func (g *Gateway) defaultPool(ctx context.Context, namespace, image string) (string, error) {
	key := client.ObjectKey{Namespace: namespace, Name: template.DefaultName(image)}
	p := &v1alpha1.SandboxPool{}
	if g.cluster.Get(ctx, key, p) != nil {
		_, err := g.CreatePool(ctx, api.PoolRequest{Name: cluster.Qualify(key), PoolSpec: api.PoolSpec{Image: image, PoolSize: oneSpare()}})
		// A conflict means that another caller has just created the pool.
		if !api.HasCode(err, api.CodeConflict) {
			return key.Name, err
		} else if p, err = g.cluster.FindPool(ctx, key); err != nil {
			return "", err
		}
	}
	return key.Name, g.buildFor(ctx, p)
}

// buildFor returns once a pool's template is built. It fails early if no node could run the pool.
func (g *Gateway) buildFor(ctx context.Context, p *v1alpha1.SandboxPool) error {
	t, err := g.cluster.TemplateOf(ctx, p)
	if err == nil {
		_, err = g.cluster.PoolNodes(p, t)
	}
	if err != nil {
		return err
	}
	return g.cluster.EnsureBuilt(ctx, t)
}

// CreatePool implements service.Pools. The request's isolation decides whether the pool allows emulation.
// If the request gives none, the namespace's label decides.
func (g *Gateway) CreatePool(ctx context.Context, request api.PoolRequest) (api.Pool, error) {
	key, err := keyFor(request.Name)
	if err != nil {
		return api.Pool{}, err
	}
	if err := precheck.Pool(&request); err != nil {
		return api.Pool{}, err
	}
	p := &v1alpha1.SandboxPool{ObjectMeta: cluster.Meta(key), Spec: v1alpha1.SandboxPoolSpec{Resources: cluster.ObjectResources(request.Resources)}}
	switch request.Isolation {
	case "":
		p.Spec.AllowEmulation = g.cluster.Allows(ctx, key.Namespace, v1alpha1.LabelAllowEmulation)
	case api.IsolationEmulated, api.IsolationHardware:
		p.Spec.AllowEmulation = request.Isolation == api.IsolationEmulated
	default:
		return api.Pool{}, api.Invalid("isolation", "it is not a known kind of isolation", "Use hardware or emulated, or leave it out.")
	}
	resize(&p.Spec, request.PoolSize)
	if request.Image != "" {
		p.Spec.Template = &v1alpha1.SandboxTemplateSpec{Image: request.Image}
	} else if _, err := g.cluster.FindTemplate(ctx, cluster.KeyOf(request.Template)); err != nil {
		return api.Pool{}, err
	} else {
		p.Spec.TemplateRef = reference(request.Template)
	}
	if err := g.cluster.Add(ctx, p); err != nil {
		return api.Pool{}, cluster.Explain(err)
	}
	// A pool whose build fails is removed. If the caller has merely hung up, the pool stays and goes on building.
	if err := g.buildFor(ctx, p); err != nil && ctx.Err() == nil {
		_ = g.removePool(ctx, p) // if this fails, the pool's condition reports the build's error
		return api.Pool{}, err
	}
	return g.describePool(p), context.Cause(ctx)
}

func resize(spec *v1alpha1.SandboxPoolSpec, size api.PoolSize) {
	spec.Replicas, spec.Autoscale = nil, nil
	if size.Replicas != nil {
		spec.Replicas = new(int32(*size.Replicas))
		return
	}
	scale := size.Autoscale
	spec.Autoscale = &v1alpha1.Autoscale{MinWarm: int32(scale.MinWarm), MaxWarm: int32(scale.MaxWarm), TargetSpare: int32(scale.TargetSpare)}
	if scale.CooldownSeconds != nil {
		spec.Autoscale.Cooldown = &metav1.Duration{Duration: time.Duration(*scale.CooldownSeconds) * time.Second}
	}
}

func (g *Gateway) describePool(p *v1alpha1.SandboxPool) api.Pool {
	described := api.Pool{PoolRequest: api.PoolRequest{Name: cluster.NameOf(p)}, Error: cluster.FailureOf(p.Status.Observed)}
	described.Ready, described.InUse = g.cluster.Count(p)
	described.Desired, described.Resources = cluster.Target(p, described.InUse), cluster.APIResources(p.Spec.Resources)
	if inline := p.Spec.Template; inline != nil && reflect.DeepEqual(*inline, v1alpha1.SandboxTemplateSpec{Image: inline.Image}) {
		described.Image = inline.Image
	} else {
		described.Template = cluster.Qualify(cluster.TemplateKey(p))
	}
	if !p.Spec.AllowEmulation {
		described.Isolation = api.IsolationHardware
	}
	if scale := p.Spec.Autoscale; scale == nil {
		described.Replicas = new(described.Desired)
	} else {
		described.Autoscale = &api.Autoscale{MinWarm: int(scale.MinWarm), MaxWarm: int(scale.MaxWarm), TargetSpare: int(scale.TargetSpare)}
		if scale.Cooldown != nil {
			described.Autoscale.CooldownSeconds = new(int(scale.Cooldown.Seconds()))
		}
	}
	return described
}

// changePool applies edit to a pool's object and stores it. It tries again if another writer got there first.
func (g *Gateway) changePool(ctx context.Context, name string, edit func(*v1alpha1.SandboxPool)) (*v1alpha1.SandboxPool, error) {
	p, err := g.cluster.FindPool(ctx, cluster.KeyOf(name))
	if err != nil {
		return nil, err
	}
	return p, cluster.Explain(g.cluster.PatchLatestSpec(ctx, p, func() { edit(p) }))
}

// ScalePool implements service.Pools.
func (g *Gateway) ScalePool(ctx context.Context, name string, size api.PoolSize) (api.Pool, error) {
	if err := precheck.PoolSize(&size); err != nil {
		return api.Pool{}, err
	}
	p, err := g.changePool(ctx, name, func(p *v1alpha1.SandboxPool) { resize(&p.Spec, size) })
	if err != nil {
		return api.Pool{}, err
	}
	return g.describePool(p), nil
}

// RefreshPool implements service.Pools.
func (g *Gateway) RefreshPool(ctx context.Context, name string) (api.Pool, error) {
	p, err := g.changePool(ctx, name, func(p *v1alpha1.SandboxPool) {
		metav1.SetMetaDataAnnotation(&p.ObjectMeta, v1alpha1.AnnotationRefresh, rand.Text())
	})
	if err == nil {
		err = g.buildFor(ctx, p)
	}
	if err != nil {
		return api.Pool{}, err
	}
	return g.describePool(p), nil
}

// GetPool implements service.Pools.
func (g *Gateway) GetPool(ctx context.Context, name string) (api.Pool, error) {
	p, err := g.cluster.FindPool(ctx, cluster.KeyOf(name))
	if err != nil {
		return api.Pool{}, err
	}
	return g.describePool(p), nil
}

// ListPools implements service.Pools.
func (g *Gateway) ListPools(ctx context.Context) ([]api.Pool, error) {
	var pools v1alpha1.SandboxPoolList
	err := g.cluster.List(ctx, &pools, inOwnNamespace(ctx))
	list := []api.Pool{}
	for _, p := range pools.Items {
		list = append(list, g.describePool(&p))
	}
	slices.SortFunc(list, func(a, b api.Pool) int { return cmp.Compare(a.Name, b.Name) })
	return list, err
}

// RemovePool implements service.Pools.
func (g *Gateway) RemovePool(ctx context.Context, name string) error {
	p, err := g.cluster.FindPool(ctx, cluster.KeyOf(name))
	if err != nil {
		return err
	}
	return g.removePool(ctx, p)
}

// removePool deletes a pool and the template that it owns. It does not wait for the garbage collector, so that the name is free at once.
func (g *Gateway) removePool(ctx context.Context, p *v1alpha1.SandboxPool) error {
	if err := g.remove(ctx, p); err != nil {
		return err
	}
	if t := (&v1alpha1.SandboxTemplate{}); g.cluster.Get(ctx, cluster.TemplateKey(p), t) == nil && metav1.IsControlledBy(t, p) {
		return g.remove(ctx, t)
	}
	return nil
}
