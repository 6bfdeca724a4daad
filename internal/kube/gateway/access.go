package gateway

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	authorizationv1 "k8s.io/api/authorization/v1"
	"k8s.io/apimachinery/pkg/util/cache"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/server/keys"
)

// grantCacheTime is how long a granted permission is cached, and so the longest that it outlasts its role binding.
const grantCacheTime = 10 * time.Second

// Access checks the Kubernetes RBAC permissions of callers who come through the API server.
type Access struct {
	cluster *cluster.Cluster
	granted *cache.Expiring
}

// NewAccess returns the Access for a cluster.
func NewAccess(c *cluster.Cluster) *Access { return &Access{c, cache.NewExpiring()} }

// Delegate is for server.Options.Delegate. It authorises a request that came through the API server, and returns who made it.
// For any other request it returns nil, so the server checks the request's token as usual.
func (a *Access) Delegate(request *http.Request, route string, scope api.Scope) (*server.ClusterCaller, error) {
	ctx := request.Context()
	caller, proxied := ctx.Value(proxiedCallerKey{}).(proxiedCaller)
	if !proxied {
		return nil, nil
	}
	for _, right := range rightsFor(route, scope) {
		right.Group, right.Namespace = v1alpha1.GroupVersion.Group, caller.namespace
		if err := a.check(ctx, caller.SubjectAccessReviewSpec, right); err != nil {
			return nil, err
		}
	}
	vouched := &server.ClusterCaller{User: caller.User}
	if caller.namespace != "" {
		// The scope for private ranges takes effect only if the namespace's label allows them too.
		vouched.Key = keys.Unstored(caller.namespace, caller.User, api.ScopeSandboxes, api.ScopeTemplates, api.ScopeKeys, api.ScopePrivateNetwork)
	}
	return vouched, nil
}

// rightsFor returns the permissions that a route needs: those that the same action would need with kubectl.
// An action that kubectl cannot do needs a subresource, or a kind, that exists only for RBAC.
func rightsFor(route string, scope api.Scope) []authorizationv1.ResourceAttributes {
	method, path, found := strings.Cut(route, " ")
	if !found {
		method, path = "", route
	}
	parts := append(strings.Split(strings.TrimPrefix(path, "/v1/"), "/"), "", "")
	kind, named, within := parts[0], parts[1] != "", parts[2]
	need := func(verb, resource string) []authorizationv1.ResourceAttributes {
		resource, subresource, _ := strings.Cut(resource, "/")
		return []authorizationv1.ResourceAttributes{{Verb: verb, Resource: resource, Subresource: subresource}}
	}
	resource := map[string]string{
		"templates": "sandboxtemplates", "contexts": "sandboxtemplates", "pulls": "sandboxtemplates", "store": "sandboxtemplates",
		"pools": "sandboxpools", "workspaces": "workspaces",
	}[kind]
	resource = cmp.Or(resource, "sandboxes")
	switch {
	case scope == api.ScopeKeys:
		return need("create", "apikeys")
	case scope == api.ScopeRead && named:
		return need("get", resource)
	case scope == api.ScopeRead:
		return need("list", resource)
	case method == http.MethodDelete && within == "" || within == "terminate":
		return need("delete", resource)
	case resource == "sandboxtemplates":
		// A build replaces any template of the same name, and also creates a pool.
		return slices.Concat(need("create", resource), need("update", resource), need("create", "sandboxpools"))
	case !named:
		return need("create", resource)
	case resource == "sandboxpools":
		return need("update", resource)
	case within == "fork":
		return slices.Concat(need("create", resource), need("create", accessSubresource[resource]))
	}
	return need("create", accessSubresource[resource])
}

// accessSubresource has, for each resource, the subresource that grants access to what is inside it.
var accessSubresource = map[string]string{"sandboxes": "sandboxes/exec", "workspaces": "workspaces/files"}

// check asks the API server whether a subject has a permission. It caches grants, and never refusals.
func (a *Access) check(ctx context.Context, subject authorizationv1.SubjectAccessReviewSpec, right authorizationv1.ResourceAttributes) error {
	subject.ResourceAttributes = &right
	key := cluster.Digest(subject)
	if _, known := a.granted.Get(key); known {
		return nil
	}
	review := &authorizationv1.SubjectAccessReview{Spec: subject}
	if err := a.cluster.Create(ctx, review); err != nil {
		return err
	} else if !review.Status.Allowed {
		what, where := strings.TrimSuffix(right.Resource+"/"+right.Subresource, "/"), "in the namespace "+right.Namespace
		if right.Namespace == "" {
			where = "in every namespace"
		}
		return api.NewError(api.CodeForbidden, "the request was refused", fmt.Sprintf("%s may not %s %s %s", subject.User, right.Verb, what, where),
			"Ask to be bound to the ClusterRole mitos-user there. Managing API keys needs mitos-admin.")
	}
	a.granted.Set(key, true, grantCacheTime)
	return nil
}
