package gateway

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/httpserve"
)

const groupPath = "/apis/" + api.GatewayGroup + "/v1"

// proxiedCaller is a user whom the API server has authenticated, with the namespace of their request.
type proxiedCaller struct {
	authorizationv1.SubjectAccessReviewSpec
	namespace string
}

type proxiedCallerKey struct{}

// Aggregated serves /v1 both directly and as a Kubernetes aggregated API.
// For an aggregated API, the API server says who the caller is. Its service proxy would not.
type Aggregated struct {
	V1    http.Handler
	proxy atomic.Pointer[frontProxy]
}

// frontProxy says how to recognise the API server's client certificate, and in which headers the API server names the caller.
type frontProxy struct {
	roots                            *x509.CertPool
	names, user, uid, groups, extras []string
}

// LoadFrontProxy reads the API server's front proxy settings from the ConfigMap in which the cluster publishes them.
func (a *Aggregated) LoadFrontProxy(ctx context.Context, live client.Reader) error {
	var published corev1.ConfigMap
	if err := live.Get(ctx, client.ObjectKey{Namespace: metav1.NamespaceSystem, Name: "extension-apiserver-authentication"}, &published); err != nil {
		return err
	}
	proxy := &frontProxy{roots: x509.NewCertPool()}
	if !proxy.roots.AppendCertsFromPEM([]byte(published.Data["requestheader-client-ca-file"])) {
		return errors.New("the API server has no aggregation layer: it needs --requestheader-client-ca-file")
	}
	for key, list := range map[string]*[]string{
		"allowed-names": &proxy.names, "username-headers": &proxy.user, "uid-headers": &proxy.uid, "group-headers": &proxy.groups, "extra-headers-prefix": &proxy.extras,
	} {
		if text := published.Data["requestheader-"+key]; text != "" {
			if err := json.Unmarshal([]byte(text), list); err != nil {
				return err
			}
		}
	}
	a.proxy.Store(proxy)
	return nil
}

func (a *Aggregated) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	asked := request.URL.EscapedPath()
	if !strings.HasPrefix(asked, groupPath) {
		a.V1.ServeHTTP(w, request)
		return
	}
	proxy := a.proxy.Load()
	if !proxy.isSenderOf(request) {
		http.Error(w, "Only the API server may use this path.", http.StatusUnauthorized)
		return
	}
	if asked == groupPath {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(metav1.APIResourceList{
			TypeMeta: metav1.TypeMeta{Kind: "APIResourceList", APIVersion: "v1"}, GroupVersion: api.GatewayGroup + "/v1",
			APIResources: []metav1.APIResource{{Name: "gateways/proxy", Namespaced: true, Kind: "Gateway", Verbs: []string{"get", "create", "update", "patch", "delete"}}},
		})
		return
	}
	var caller proxiedCaller
	if rest, namespaced := strings.CutPrefix(asked, groupPath+"/namespaces/"); namespaced {
		caller.namespace, _, _ = strings.Cut(rest, "/")
	}
	route, found := strings.CutPrefix(asked, api.GatewayPath(caller.namespace)+"/")
	unescaped, err := url.PathUnescape("/" + route)
	// Refuse a path that is not clean. The API server has decoded segments such as "..", and would not pass on a redirect to the clean path.
	if !found || err != nil || strings.TrimSuffix(unescaped, "/") != path.Clean(unescaped) {
		httpserve.Fail(w, http.StatusNotFound, api.NewError(api.CodeNotFound, "no such route", "nothing is served at that path", "See GET /v1/openapi.yaml."))
		return
	}
	request = request.Clone(request.Context())
	caller.SubjectAccessReviewSpec = proxy.takeSubject(request.Header)
	request.URL.Path, request.URL.RawPath = unescaped, "/"+route
	// Any Authorization header here is left over from the caller's Kubernetes credentials, so our token comes in another header.
	// A server inside a guest must see neither.
	request.Header.Del("Authorization")
	if token := request.Header.Get(api.TokenHeader); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
		request.Header.Del(api.TokenHeader)
	}
	a.V1.ServeHTTP(w, request.WithContext(context.WithValue(request.Context(), proxiedCallerKey{}, caller)))
}

// isSenderOf reports whether a request came from the API server, by checking its client certificate.
func (p *frontProxy) isSenderOf(request *http.Request) bool {
	if p == nil || request.TLS == nil || len(request.TLS.PeerCertificates) == 0 {
		return false
	}
	chain, intermediates := request.TLS.PeerCertificates, x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: p.roots, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	return err == nil && (len(p.names) == 0 || slices.Contains(p.names, chain[0].Subject.CommonName))
}

// takeSubject reads the caller's identity from the API server's headers, and removes those headers.
func (p *frontProxy) takeSubject(header http.Header) (subject authorizationv1.SubjectAccessReviewSpec) {
	take := func(names []string) (values []string) {
		for _, name := range names {
			values = append(values, header.Values(name)...)
			header.Del(name)
		}
		return values
	}
	subject.User, subject.UID, subject.Groups = append(take(p.user), "")[0], append(take(p.uid), "")[0], take(p.groups)
	subject.Extra = map[string]authorizationv1.ExtraValue{}
	for name := range header {
		for _, prefix := range p.extras {
			if escaped, isExtra := strings.CutPrefix(strings.ToLower(name), strings.ToLower(prefix)); isExtra {
				key, _ := url.PathUnescape(escaped)
				subject.Extra[key] = take([]string{name})
			}
		}
	}
	return subject
}
