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

// visitor is whom the API server has authenticated, and the namespace of their request.
type visitor struct {
	authorizationv1.SubjectAccessReviewSpec
	namespace string
}

type visitorKey struct{}

// Aggregated serves /v1 both as it is and as an aggregated API. Unlike the service proxy, that tells who the caller is.
type Aggregated struct {
	V1    http.Handler
	proxy atomic.Pointer[frontProxy]
}

// frontProxy is how the API server shows itself, and in which headers it names the caller.
type frontProxy struct {
	roots                            *x509.CertPool
	names, user, uid, groups, extras []string
}

// Learn reads that from where the cluster publishes it.
func (a *Aggregated) Learn(ctx context.Context, live client.Reader) error {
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
	if !proxy.sent(request) {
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
	var by visitor
	if rest, namespaced := strings.CutPrefix(asked, groupPath+"/namespaces/"); namespaced {
		by.namespace, _, _ = strings.Cut(rest, "/")
	}
	route, found := strings.CutPrefix(asked, api.GatewayPath(by.namespace)+"/")
	unescaped, err := url.PathUnescape("/" + route)
	// The API server has decoded names such as "..", and passes on no redirect to a cleaner path.
	if !found || err != nil || strings.TrimSuffix(unescaped, "/") != path.Clean(unescaped) {
		httpserve.Fail(w, http.StatusNotFound, api.NewError(api.CodeNotFound, "no such route", "nothing is served at that path", "See GET /v1/openapi.yaml."))
		return
	}
	request = request.Clone(request.Context())
	by.SubjectAccessReviewSpec = proxy.takeSubject(request.Header)
	request.URL.Path, request.URL.RawPath = unescaped, "/"+route
	// A guest's server must get neither, and the first is what the API server has left of the caller's own.
	request.Header.Del("Authorization")
	if token := request.Header.Get(api.TokenHeader); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
		request.Header.Del(api.TokenHeader)
	}
	a.V1.ServeHTTP(w, request.WithContext(context.WithValue(request.Context(), visitorKey{}, by)))
}

// sent reports whether a request has come from the API server.
func (p *frontProxy) sent(request *http.Request) bool {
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

// takeSubject removes the headers that it reads.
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
