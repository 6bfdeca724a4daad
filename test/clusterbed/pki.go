package clusterbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

// keyPair is a certificate and its key, in PEM.
type keyPair struct {
	certificate, key []byte
}

func (k keyPair) write(stem string) error {
	return errors.Join(os.WriteFile(stem+".crt", k.certificate, 0o600), os.WriteFile(stem+".key", k.key, 0o600))
}

// authority signs certificates.
type authority struct {
	keyPair
	template *x509.Certificate
	signer   *ecdsa.PrivateKey
}

func newAuthority(name string) (*authority, error) {
	a := &authority{template: &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}}
	var err error
	if a.signer, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, err
	}
	if a.keyPair, err = a.sign(a.template, a.signer); err != nil {
		return nil, err
	}
	// Signing added a key identifier to the CA's certificate. Strict clients such as Python require issued certificates to name that identifier.
	block, _ := pem.Decode(a.certificate)
	a.template, err = x509.ParseCertificate(block.Bytes)
	return a, err
}

func (a *authority) client(user string, groups ...string) (keyPair, error) {
	return a.issue(&x509.Certificate{Subject: pkix.Name{CommonName: user, Organization: groups}}, x509.ExtKeyUsageClientAuth)
}

func (a *authority) server(name string, addresses ...string) (keyPair, error) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}}
	for _, address := range addresses {
		template.IPAddresses = append(template.IPAddresses, net.ParseIP(address))
	}
	return a.issue(template, x509.ExtKeyUsageServerAuth)
}

func (a *authority) issue(template *x509.Certificate, usage x509.ExtKeyUsage) (keyPair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return keyPair{}, err
	}
	template.KeyUsage, template.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{usage}
	return a.sign(template, key)
}

func (a *authority) sign(template *x509.Certificate, key *ecdsa.PrivateKey) (keyPair, error) {
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	certificate, noCertificate := x509.CreateCertificate(rand.Reader, template, a.template, key.Public(), a.signer)
	private, noKey := x509.MarshalECPrivateKey(key)
	return keyPair{
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private}),
	}, errors.Join(noCertificate, noKey)
}

func (a *authority) writeKubeconfig(path, user string, groups ...string) error {
	pair, err := a.client(user, groups...)
	if err != nil {
		return err
	}
	encode := base64.StdEncoding.EncodeToString
	return os.WriteFile(path, fmt.Appendf(nil, `apiVersion: v1
kind: Config
current-context: test
contexts:
- name: test
  context:
    cluster: test
    user: test
clusters:
- name: test
  cluster:
    server: %s
    certificate-authority-data: %s
users:
- name: test
  user:
    client-certificate-data: %s
    client-key-data: %s
`, apiURL, encode(a.certificate), encode(pair.certificate), encode(pair.key)), 0o600)
}
