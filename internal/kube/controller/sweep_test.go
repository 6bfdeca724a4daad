package controller

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/kube/fleet"
)

type fakeIndexer struct{ *fake.ClientBuilder }

func (f fakeIndexer) IndexField(_ context.Context, object client.Object, field string, extract client.IndexerFunc) error {
	f.WithIndex(object, field, extract)
	return nil
}

func TestHusksOnANodeWithoutForkdAreRemovedOnceTheyHaveNoSandbox(t *testing.T) {
	husk := func(huskID, claim string) client.Object {
		return &corev1.Pod{Spec: corev1.PodSpec{NodeName: "n"}, ObjectMeta: metav1.ObjectMeta{
			Namespace: "team", Name: huskName(huskID), Annotations: map[string]string{v1alpha1.AnnotationNode: "n"},
			Labels: map[string]string{v1alpha1.LabelHusk: "true", v1alpha1.LabelClaim: claim},
		}}
	}
	sandbox := func(name, id, node string) client.Object {
		return &v1alpha1.Sandbox{ObjectMeta: metav1.ObjectMeta{Namespace: "team", Name: name}, Status: v1alpha1.SandboxStatus{ID: id, Node: node}}
	}
	synctest.Test(t, func(t *testing.T) {
		ctx, scheme, node := t.Context(), runtime.NewScheme(), client.ObjectKey{Name: "n"}
		require.NoError(t, corev1.AddToScheme(scheme))
		require.NoError(t, v1alpha1.AddToScheme(scheme))
		builder := fake.NewClientBuilder().WithScheme(scheme).WithObjects(&corev1.Node{ObjectMeta: cluster.Meta(node)},
			husk("spare", ""), husk("deleted", "gone"), husk("replaced", "again"), sandbox("again", "new", "other"),
			husk("resumed", "job"), sandbox("job", "first", "n"), husk("unlabelled", ""), sandbox("recent", "unlabelled", "n"))
		require.NoError(t, cluster.IndexSandboxes(ctx, fakeIndexer{builder}))
		objects := builder.WithIndex(&corev1.Pod{}, fleet.IndexForkd, func(client.Object) []string { return nil }).Build()
		log := slog.New(slog.DiscardHandler)
		r := reconciler{Cluster: &cluster.Cluster{Client: objects, Fleet: fleet.New(ctx, objects, "mitos", nil, log), Log: log}}
		go func() { assert.NoError(t, r.sweep(ctx)) }()

		result, err := r.Fleet.Reconcile(ctx, reconcile.Request{NamespacedName: node})
		require.NoError(t, err)
		time.Sleep(result.RequeueAfter)
		assert.Len(t, r.every(ctx, &corev1.PodList{}), 5, "its forkd may only be slow to start")

		_, err = r.Fleet.Reconcile(ctx, reconcile.Request{NamespacedName: node})
		require.NoError(t, err)
		time.Sleep(2 * sweepInterval)
		assert.ElementsMatch(t, keysIn("team", "husk-resumed", "husk-unlabelled"), r.every(ctx, &corev1.PodList{}))
	})
}
