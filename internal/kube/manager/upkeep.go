package manager

import (
	"context"
	"encoding/json"
	"errors"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
)

// upkeep does the periodic work that keeps the gateway reachable: it renews certificates, rereads how to recognise the API
// server, publishes the CA, and leaves the leader's label on this pod only. The tasks are independent, so each runs even if
// another has failed.
func (f *gatewayServer) upkeep(ctx context.Context) error {
	err := errors.Join(f.keeper.Renew(ctx), f.aggregated.LoadFrontProxy(ctx, f.cluster.Live), f.publishAuthority(ctx))
	var pods corev1.PodList
	err = errors.Join(err, f.cluster.List(ctx, &pods, client.InNamespace(f.Namespace), client.MatchingLabels{v1alpha1.LabelComponent: "controller"}))
	for _, pod := range pods.Items {
		if leads := pod.Name == f.Pod; leads != (pod.Labels[v1alpha1.LabelLeader] == "true") {
			err = errors.Join(err, f.label(ctx, pod.Name, leads))
		}
	}
	return err
}

// label sets or removes a pod's leader label, which the gateway's Service selects on.
func (f *gatewayServer) label(ctx context.Context, name string, leads bool) error {
	var value any
	if leads {
		value = "true"
	}
	pod := &corev1.Pod{ObjectMeta: cluster.Meta(client.ObjectKey{Namespace: f.Namespace, Name: name})}
	return client.IgnoreNotFound(f.cluster.Patch(ctx, pod, merge(map[string]any{"metadata": map[string]any{"labels": map[string]any{v1alpha1.LabelLeader: value}}})))
}

// publishAuthority writes the CA certificate into the APIService, so that the API server trusts the gateway. An unchanged patch
// has no effect.
func (f *gatewayServer) publishAuthority(ctx context.Context) error {
	service := &unstructured.Unstructured{}
	service.SetAPIVersion("apiregistration.k8s.io/v1")
	service.SetKind("APIService")
	service.SetName("v1." + api.GatewayGroup)
	return f.cluster.Patch(ctx, service, merge(map[string]any{"spec": map[string]any{"caBundle": f.keeper.Authority()}}))
}

func merge(change map[string]any) client.Patch {
	text, _ := json.Marshal(change)
	return client.RawPatch(types.MergePatchType, text)
}
