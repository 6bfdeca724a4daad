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

// grantLife is how long a right outlasts its binding at most.
const grantLife = 10 * time.Second

// Access holds callers who come through the API server to their own RBAC.
type Access struct {
	cluster *cluster.Cluster
	granted *cache.Expiring
}

// NewAccess returns that of a cluster.
func NewAccess(c *cluster.Cluster) *Access { return &Access{c, cache.NewExpiring()} }

// Delegate is the server's option of that name.
func (a *Access) Delegate(request *http.Request, route string, scope api.Scope) (*server.Vouched, error) {
	ctx := request.Context()
	by, proxied := ctx.Value(visitorKey{}).(visitor)
	if !proxied {
		return nil, nil
	}
	for _, right := range rightsFor(route, scope) {
		right.Group, right.Namespace = v1alpha1.GroupVersion.Group, by.namespace
		if err := a.check(ctx, by.SubjectAccessReviewSpec, right); err != nil {
			return nil, err
		}
	}
	vouched := &server.Vouched{User: by.User}
	if by.namespace != "" {
		// The namespace's label has the last word on private ranges.
		vouched.Key = keys.StandIn(by.namespace, by.User, api.ScopeSandboxes, api.ScopeTemplates, api.ScopeKeys, api.ScopePrivateNetwork)
	}
	return vouched, nil
}

// rightsFor says what a route would take if it were done with kubectl. What cannot be done so has a subresource or a kind that is only for RBAC.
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
		// A build replaces any of its name, and leaves a pool.
		return slices.Concat(need("create", resource), need("update", resource), need("create", "sandboxpools"))
	case !named:
		return need("create", resource)
	case resource == "sandboxpools":
		return need("update", resource)
	case within == "fork":
		return slices.Concat(need("create", resource), need("create", inside[resource]))
	}
	return need("create", inside[resource])
}

var inside = map[string]string{"sandboxes": "sandboxes/exec", "workspaces": "workspaces/files"}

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
			"Ask for the ClusterRole mitos-user there, or for API keys, mitos-admin.")
	}
	a.granted.Set(key, true, grantLife)
	return nil
}
