// Package pki issues and renews the certificates with which the controller, the nodes and the Kubernetes API server authenticate
// each other. It stores them in Secrets of the controller's namespace.
package pki

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"sync/atomic"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/node"
)

const (
	authorityLife = 10 * 365 * 24 * time.Hour
	// skew backdates certificates, for nodes whose clocks lag.
	skew = time.Hour

	authorityKey = "ca.crt"
)

// Keeper creates the Secrets, and renews each certificate once two thirds of its lifetime have passed.
type Keeper struct {
	// Client must not read from a cache.
	Client    client.Client
	Namespace string
	// Service is the name of the gateway's Service.
	Service string
	// Life is the lifetime of the controller's and the nodes' certificates.
	Life time.Duration

	current atomic.Pointer[identity]
}

type identity struct {
	own       tls.Certificate
	authority []byte
	roots     *x509.CertPool
}

// Renew creates each Secret that is missing, and renews each certificate that is due. It must succeed once before any other
// method is called.
func (k *Keeper) Renew(ctx context.Context) error {
	authority, err := k.ensureSecret(ctx, v1alpha1.SecretCA, renewAuthority)
	if err != nil {
		return err
	}
	signer, err := pairOf(authority)
	if err != nil {
		return err
	}
	now := &identity{authority: authority[corev1.TLSCertKey], roots: x509.NewCertPool()}
	now.roots.AddCert(signer.Leaf)
	leaf := func(secret string, names ...string) (map[string][]byte, error) {
		return k.ensureSecret(ctx, secret, func(old map[string][]byte) (map[string][]byte, error) {
			if pair, err := pairOf(old); err == nil && !due(pair.Leaf) && bytes.Equal(old[authorityKey], now.authority) {
				return nil, nil
			}
			return k.issue(signer, now.authority, names)
		})
	}
	if _, err := leaf(v1alpha1.SecretForkdTLS, node.ForkdName); err != nil {
		return err
	}
	own, err := leaf(v1alpha1.SecretControllerTLS, node.ControllerName, k.Service+"."+k.Namespace+".svc")
	if err == nil {
		now.own, err = pairOf(own)
	}
	if err != nil {
		return err
	}
	k.current.Store(now)
	// The key for stored secrets is never replaced, since the nodes need it to decrypt what they have stored.
	_, err = k.ensureSecret(ctx, v1alpha1.SecretKey, func(old map[string][]byte) (map[string][]byte, error) {
		if old != nil {
			return nil, nil
		}
		return map[string][]byte{"key": []byte(rand.Text() + rand.Text())}, nil
	})
	return err
}

// ensureSecret creates or updates a Secret, and returns its data. renew gets the current data, which is nil for a missing Secret.
// It returns the new data, or nil to leave the Secret as it is.
func (k *Keeper) ensureSecret(ctx context.Context, name string, renew func(map[string][]byte) (map[string][]byte, error)) (map[string][]byte, error) {
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: k.Namespace, Name: name, Labels: map[string]string{v1alpha1.LabelApp: v1alpha1.App}}}
	getErr := k.Client.Get(ctx, client.ObjectKeyFromObject(secret), secret)
	if client.IgnoreNotFound(getErr) != nil {
		return nil, getErr
	}
	data, err := renew(secret.Data)
	if err != nil {
		return nil, fmt.Errorf("the Secret %s: %w", name, err)
	} else if data == nil {
		return secret.Data, nil
	}
	secret.Data = data
	if apierrors.IsNotFound(getErr) {
		return data, k.Client.Create(ctx, secret)
	}
	return data, k.Client.Update(ctx, secret)
}

func pairOf(data map[string][]byte) (tls.Certificate, error) {
	return tls.X509KeyPair(data[corev1.TLSCertKey], data[corev1.TLSPrivateKeyKey])
}

func due(c *x509.Certificate) bool {
	return time.Until(c.NotAfter) < (c.NotAfter.Sub(c.NotBefore)-skew)/3
}

// renewAuthority creates the CA, or renews it if it is due. A renewal keeps the key and the subject, so that old and new
// certificates all verify under both the old and the new CA certificate.
func renewAuthority(old map[string][]byte) (map[string][]byte, error) {
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "mitos"}, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign}
	if old == nil {
		return sign(authority, authorityLife, nil, nil)
	}
	pair, err := pairOf(old)
	if err != nil {
		return nil, fmt.Errorf("%w; restore it, or delete it to get a new authority", err)
	} else if !due(pair.Leaf) {
		return nil, nil
	}
	authority.Subject = pair.Leaf.Subject
	return sign(authority, authorityLife, pair.PrivateKey, nil)
}

func (k *Keeper) issue(signer tls.Certificate, authority []byte, names []string) (map[string][]byte, error) {
	data, err := sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: names[0]}, DNSNames: names,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, k.Life, nil, &signer)
	if err == nil {
		data[authorityKey] = authority
	}
	return data, err
}

// sign returns a certificate and its key as a Secret's data. If key is nil it generates a key, and if signer is nil the
// certificate is self-signed.
func sign(template *x509.Certificate, life time.Duration, key any, signer *tls.Certificate) (_ map[string][]byte, err error) {
	if key == nil {
		if key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
			return nil, err
		}
	}
	if signer == nil {
		signer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-skew), time.Now().Add(life)
	signed, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.(crypto.Signer).Public(), signer.PrivateKey)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	return map[string][]byte{
		corev1.TLSCertKey:       pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}),
		corev1.TLSPrivateKeyKey: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
	}, err
}

// Authority returns the certificate that signs the others, as PEM.
func (k *Keeper) Authority() []byte { return k.current.Load().authority }

// Certificate returns the controller's own certificate.
func (k *Keeper) Certificate() *tls.Certificate { return &k.current.Load().own }

// ToNodes returns the TLS settings for a new connection to a node.
func (k *Keeper) ToNodes() *tls.Config {
	now := k.current.Load()
	return &tls.Config{MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{now.own}, RootCAs: now.roots, ServerName: node.ForkdName}
}
