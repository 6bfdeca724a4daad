package api

// GatewayGroup is the aggregated API through which a Kubernetes API server reaches a cluster's gateway.
const GatewayGroup = "gateway.mitos.run"

// TokenHeader carries a mitos token through a Kubernetes API server, which uses the Authorization header itself.
const TokenHeader = "X-Mitos-Token"

// GatewayPath returns the prefix of the /v1 routes on a Kubernetes API server.
// An empty namespace gives the operator's routes, which cover all namespaces.
func GatewayPath(namespace string) string {
	if namespace != "" {
		namespace = "/namespaces/" + namespace
	}
	// An API server applies no timeout to a subresource named "proxy".
	return "/apis/" + GatewayGroup + "/v1" + namespace + "/gateways/default/proxy"
}
