package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"slices"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template"
)

// BuildTemplate implements service.Templates. The template's object changes only after the build has succeeded.
func (g *Gateway) BuildTemplate(ctx context.Context, request api.TemplateRequest) (built api.Template, err error) {
	err = g.replaceTemplate(ctx, request.Name, cluster.ObjectTemplate(request.TemplateSpec), func(t *v1alpha1.SandboxTemplate) (err error) {
		built, err = g.cluster.Build(ctx, t, request, cluster.BuildIDOf(t))
		// The object holds none of these, so it could not reproduce the build.
		if len(request.BuildArgs)+len(request.Labels)+len(request.Secrets)+len(request.SSHKeys) > 0 {
			cluster.PinBuild(t, cluster.BuildIDOf(t))
		}
		return err
	})
	return built, err
}

// replaceTemplate calls produce to put a new build of a template on a node. It then stores the object that it passed to produce,
// and creates a pool of the same name if there is none.
func (g *Gateway) replaceTemplate(ctx context.Context, name string, spec v1alpha1.SandboxTemplateSpec, produce func(*v1alpha1.SandboxTemplate) error) error {
	key, err := keyFor(name)
	if err = cmp.Or(err, template.CheckName(name)); err != nil {
		return err
	}
	err = g.cluster.WithTemplate(ctx, key, func() error {
		old := &v1alpha1.SandboxTemplate{}
		if g.cluster.Get(ctx, key, old) == nil && metav1.GetControllerOf(old) != nil {
			return api.NewError(api.CodeConflict, fmt.Sprintf("cannot replace the template %q", key.Name), "the pool of the same name owns the template",
				"Choose another name, or remove that pool.")
		}
		t := &v1alpha1.SandboxTemplate{ObjectMeta: cluster.Meta(key), Spec: spec}
		t.Annotations, t.Spec.ImagePullSecrets = map[string]string{v1alpha1.AnnotationBuild: rand.Text()}, old.Spec.ImagePullSecrets
		if err := produce(t); err != nil {
			return err
		}
		return cluster.Explain(g.storeTemplate(context.WithoutCancel(ctx), t))
	})
	if err != nil || g.cluster.Get(ctx, key, &v1alpha1.SandboxPool{}) == nil {
		return err
	}
	p := &v1alpha1.SandboxPool{ObjectMeta: cluster.Meta(key), Spec: v1alpha1.SandboxPoolSpec{
		TemplateRef: reference(name), AllowEmulation: g.cluster.Allows(ctx, key.Namespace, v1alpha1.LabelAllowEmulation),
	}}
	resize(&p.Spec, oneSpare())
	return cluster.Explain(client.IgnoreAlreadyExists(g.cluster.Add(ctx, p)))
}

// storeTemplate creates a template's object, or updates the existing object's spec and annotations.
func (g *Gateway) storeTemplate(ctx context.Context, t *v1alpha1.SandboxTemplate) error {
	return retry.RetryOnConflict(retry.DefaultRetry, func() error {
		stored := &v1alpha1.SandboxTemplate{}
		if err := g.cluster.Live.Get(ctx, client.ObjectKeyFromObject(t), stored); apierrors.IsNotFound(err) {
			return g.cluster.Add(ctx, t)
		} else if err != nil {
			return err
		}
		return g.cluster.PatchSpec(ctx, stored, func() {
			stored.Spec = t.Spec
			delete(stored.Annotations, v1alpha1.AnnotationSealed)
			for name, value := range t.Annotations {
				metav1.SetMetaDataAnnotation(&stored.ObjectMeta, name, value)
			}
		})
	})
}

// AddContext implements service.Templates. The files go to one node, and builds that use them then prefer that node.
func (g *Gateway) AddContext(ctx context.Context, archive io.Reader) (api.BuildContext, error) {
	namespace := service.CallerOf(ctx).Org
	if namespace == "" {
		return api.BuildContext{}, noNamespace()
	}
	m, err := g.cluster.Builder(ctx, &v1alpha1.SandboxTemplate{ObjectMeta: metav1.ObjectMeta{Namespace: namespace}})
	// No node may qualify yet, because the pool that allows emulation can be applied after its files are uploaded. Any node will do then.
	if answering := g.cluster.Fleet.Answering(); err != nil && len(answering) > 0 {
		m, err = answering[0], nil
	}
	if err != nil {
		return api.BuildContext{}, err
	}
	return m.AddContext(ctx, archive)
}

// holderOf returns a template's object, and a member that has a build of the template.
func (g *Gateway) holderOf(ctx context.Context, name string) (*v1alpha1.SandboxTemplate, *fleet.Member, error) {
	t, err := g.cluster.FindTemplate(ctx, cluster.KeyOf(name))
	if err != nil {
		return nil, nil, err
	}
	if _, holders := g.cluster.Holders(t); holders != nil {
		return t, holders[0], nil
	}
	return t, nil, cluster.NotBuilt(t)
}

// GetTemplate implements service.Templates.
func (g *Gateway) GetTemplate(ctx context.Context, name string) (api.Template, error) {
	_, m, err := g.holderOf(ctx, name)
	if err != nil {
		return api.Template{}, err
	}
	return m.GetTemplate(ctx, name)
}

// ListTemplates implements service.Templates. It leaves out templates that no node has, and templates that a pool owns.
func (g *Gateway) ListTemplates(ctx context.Context) ([]api.Template, error) {
	var all v1alpha1.SandboxTemplateList
	err := g.cluster.List(ctx, &all, inOwnNamespace(ctx))
	list := []api.Template{}
	for _, t := range all.Items {
		if described, unbuilt := g.GetTemplate(ctx, cluster.NameOf(&t)); unbuilt == nil && metav1.GetControllerOf(&t) == nil {
			list = append(list, described)
		}
	}
	slices.SortFunc(list, func(a, b api.Template) int { return strings.Compare(a.Name, b.Name) })
	return list, err
}

// RemoveTemplate implements service.Templates. It also removes the pool of the same name. It fails if any other pool uses the template.
func (g *Gateway) RemoveTemplate(ctx context.Context, name string) error {
	key := cluster.KeyOf(name)
	t, err := g.cluster.FindTemplate(ctx, key)
	if err != nil {
		return err
	}
	var pools v1alpha1.SandboxPoolList
	if err := g.cluster.List(ctx, &pools, client.InNamespace(key.Namespace)); err != nil {
		return err
	}
	users := slices.DeleteFunc(pools.Items, func(p v1alpha1.SandboxPool) bool { return cluster.TemplateKey(&p) != key })
	for _, p := range users {
		if p.Name != key.Name {
			return service.TemplateInUse(key.Name, p.Name)
		}
	}
	if len(users) > 0 {
		if err := g.remove(ctx, &users[0]); err != nil {
			return err
		}
	}
	return g.remove(ctx, t)
}
