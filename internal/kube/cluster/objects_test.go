package cluster

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"
	"sigs.k8s.io/controller-runtime/pkg/client/interceptor"

	"mitos.run/mitos/api/v1alpha1"
)

var poolKey = client.ObjectKey{Namespace: "team", Name: "p"}

// withRival returns a cluster in which another writer acts just before the first patch.
func withRival(t *testing.T, rival func(server client.Client)) *Cluster {
	scheme := runtime.NewScheme()
	require.NoError(t, v1alpha1.AddToScheme(scheme))
	server := fake.NewClientBuilder().WithScheme(scheme).WithInterceptorFuncs(interceptor.Funcs{
		Patch: func(ctx context.Context, server client.WithWatch, object client.Object, patch client.Patch, options ...client.PatchOption) error {
			if rival != nil {
				rival(server)
				rival = nil
			}
			return server.Patch(ctx, object, patch, options...)
		},
	}).Build()
	return &Cluster{Client: server, Live: server}
}

func TestARefreshSucceedsThoughAnotherWriterChangesTheTemplateFirst(t *testing.T) {
	ctx := t.Context()
	c := withRival(t, func(server client.Client) {
		var template v1alpha1.SandboxTemplate
		require.NoError(t, server.Get(ctx, poolKey, &template))
		metav1.SetMetaDataLabel(&template.ObjectMeta, "rival", "kept")
		require.NoError(t, server.Update(ctx, &template))
	})
	pool := &v1alpha1.SandboxPool{ObjectMeta: Meta(poolKey), Spec: v1alpha1.SandboxPoolSpec{Template: &v1alpha1.SandboxTemplateSpec{Image: "shell"}}}
	_, err := c.TemplateOf(ctx, pool)
	require.NoError(t, err)

	metav1.SetMetaDataAnnotation(&pool.ObjectMeta, v1alpha1.AnnotationRefresh, "again")
	_, err = c.TemplateOf(ctx, pool)
	require.NoError(t, err)
	var stored v1alpha1.SandboxTemplate
	require.NoError(t, c.Get(ctx, poolKey, &stored))
	assert.Equal(t, "again", stored.Annotations[v1alpha1.AnnotationBuild])
	assert.Equal(t, "kept", stored.Labels["rival"])
}

func TestAnEditIsNotRepeatedOnALaterObjectOfTheSameName(t *testing.T) {
	ctx := t.Context()
	first, later := &v1alpha1.SandboxPool{ObjectMeta: Meta(poolKey)}, &v1alpha1.SandboxPool{ObjectMeta: Meta(poolKey)}
	first.UID, later.UID = "first", "later"
	c := withRival(t, func(server client.Client) {
		require.NoError(t, server.Delete(ctx, first.DeepCopy()))
		require.NoError(t, server.Create(ctx, later))
		// The fake server numbers each object's versions from 1, so the later object needs a second version to differ.
		require.NoError(t, server.Update(ctx, later))
	})
	require.NoError(t, c.Add(ctx, first))

	err := c.PatchLatestSpec(ctx, first, func() { first.Spec.AllowEmulation = true })
	assert.True(t, apierrors.IsConflict(err), err)
	require.NoError(t, c.Get(ctx, poolKey, later))
	assert.False(t, later.Spec.AllowEmulation)
}
