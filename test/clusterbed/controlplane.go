package clusterbed

import (
	"context"
	"errors"
	"os"
	"time"
)

const (
	controlAddress = "10.200.0.1"
	apiURL         = "https://" + controlAddress + ":443"

	serviceRange = "10.96.0.0/16"
	// apiServiceAddress is the first address of serviceRange. No kube-proxy redirects it, so it is assigned to the control plane too.
	apiServiceAddress = "10.96.0.1"

	administrators = "system:masters"
	startTimeout   = 3 * time.Minute
)

func (c *Cluster) writePKI() (err error) {
	if c.ca, err = newAuthority("cluster"); err != nil {
		return err
	}
	// Extension API servers trust any user name that a client of this CA sends. So this CA must not be the one that signs users' certificates.
	proxyCA, err := newAuthority("front-proxy")
	if err != nil {
		return err
	}
	server, noServer := c.ca.server("kubernetes.default.svc", controlAddress, apiServiceAddress)
	admin, noAdmin := c.ca.client("admin", administrators)
	proxy, noProxy := proxyCA.client("front-proxy-client")
	if err := errors.Join(noServer, noAdmin, noProxy); err != nil {
		return err
	}
	if err := os.Mkdir(c.path("pki"), 0o700); err != nil {
		return err
	}
	c.admin, err = newClient(c.ca, admin)
	for name, pair := range map[string]keyPair{"ca": c.ca.keyPair, "proxy-ca": proxyCA.keyPair, "server": server, "admin": admin, "proxy": proxy} {
		err = errors.Join(err, pair.write(c.path("pki", name)))
	}
	return errors.Join(err, c.ca.writeKubeconfig(c.Kubeconfig, "admin", administrators))
}

func (c *Cluster) startControlPlane(ctx context.Context) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	const etcd = "http://127.0.0.1:2379"
	c.serve(fail, "etcd", "--data-dir=etcd", "--unsafe-no-fsync", "--listen-client-urls="+etcd, "--advertise-client-urls="+etcd)
	c.serve(fail, "kube-apiserver", "--etcd-servers="+etcd, "--secure-port=443", "--advertise-address="+controlAddress,
		"--service-cluster-ip-range="+serviceRange, "--tls-cert-file=pki/server.crt", "--tls-private-key-file=pki/server.key",
		"--client-ca-file=pki/ca.crt", "--authorization-mode=Node,RBAC", "--allow-privileged",
		"--enable-admission-plugins=NodeRestriction",
		"--service-account-issuer=https://kubernetes.default.svc",
		"--service-account-key-file=pki/server.key", "--service-account-signing-key-file=pki/server.key",
		"--kubelet-client-certificate=pki/admin.crt", "--kubelet-client-key=pki/admin.key",
		"--kubelet-certificate-authority=pki/ca.crt", "--kubelet-preferred-address-types=InternalIP",
		"--requestheader-client-ca-file=pki/proxy-ca.crt", "--requestheader-allowed-names=front-proxy-client",
		"--requestheader-username-headers=X-Remote-User", "--requestheader-group-headers=X-Remote-Group",
		"--requestheader-extra-headers-prefix=X-Remote-Extra-",
		"--proxy-client-cert-file=pki/proxy.crt", "--proxy-client-key-file=pki/proxy.key", "--enable-aggregator-routing")
	if err := c.await(ctx, startTimeout, "/readyz", nil); err != nil {
		return err
	}
	// With the default rate limits of the scheduler and the controller manager, a benchmark would measure only those limits.
	common := []string{"--kubeconfig=" + c.Kubeconfig, "--leader-elect=false", "--secure-port=0", "--kube-api-qps=1000", "--kube-api-burst=1000"}
	c.serve(fail, "kube-scheduler", common...)
	c.serve(fail, "kube-controller-manager", append(common, "--root-ca-file=pki/ca.crt", "--service-account-private-key-file=pki/server.key",
		"--flex-volume-plugin-dir=volume-plugins", "--node-monitor-period=1s", "--node-monitor-grace-period=15s")...)
	// No pod can start until the default service account and the root CA's ConfigMap exist.
	if err := c.await(ctx, startTimeout, "/api/v1/namespaces/default/serviceaccounts/default", nil); err != nil {
		return err
	}
	return c.await(ctx, startTimeout, "/api/v1/namespaces/default/configmaps/kube-root-ca.crt", nil)
}
