package agentsandbox

import (
	"net/http"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/server"
	router "mitos.run/mitos/internal/server/agentsandbox"
	"mitos.run/mitos/internal/server/keys"
)

// labelOpenRouter, as "true", opens a namespace's sandboxes to callers without a credential.
const labelOpenRouter = "mitos.run/open-router"

// AdmitAnybody returns the Delegate for the server on --open-router-addr, which admits callers without a credential.
// It admits them only to sandboxes that this package created, in namespaces that have labelOpenRouter.
func AdmitAnybody(c *cluster.Cluster) func(*http.Request, string, api.Scope) (*server.ClusterCaller, error) {
	return func(request *http.Request, _ string, _ api.Scope) (*server.ClusterCaller, error) {
		name, namespace := router.Target(request.Header)
		ctx, s := request.Context(), &v1alpha1.Sandbox{}
		// Refuse a name that is also some sandbox's ID, because the request would reach that other sandbox.
		if c.Allows(ctx, namespace, labelOpenRouter) && c.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, s) == nil && len(c.Indexed(ctx, cluster.IndexID, name)) == 0 {
			if owner := metav1.GetControllerOf(s); owner != nil && owner.APIVersion == agents.GroupVersion.String() {
				return &server.ClusterCaller{Key: keys.Unstored(namespace, "", api.ScopeSandboxes)}, nil
			}
		}
		return nil, api.NewError(api.CodeUnauthorized, "not authorized", "no such sandbox is open to callers without a credential",
			"Send `Authorization: Bearer TOKEN`, or have the operator label the namespace "+labelOpenRouter+"=true.")
	}
}
