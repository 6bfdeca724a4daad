package secret

import (
	"bytes"
	"context"
	"os"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/util/bounded"
)

// guestDir and guestBundle are in the guest's memory, and not on its disk.
const (
	guestDir    = "/dev/secrets/"
	guestBundle = protocol.MemoryDir + "ca-bundle.pem"

	maxBundle = 4 << 20
)

// Deliver writes each secret, or its placeholder, to a file in the guest that only user can read.
// If there is a broker, it also writes a bundle of trusted certificates that includes the broker's.
func (s Set) Deliver(ctx context.Context, to *guest.Client, user string) error {
	for name, value := range s.Variables() {
		if err := to.WriteFile(ctx, guestDir+name, api.FileOptions{User: user, Mode: new(uint32(0o400))}, strings.NewReader(value)); err != nil {
			return err
		}
	}
	if s.Authority == nil {
		return nil
	}
	return to.WriteFile(ctx, guestBundle, api.FileOptions{}, bytes.NewReader(bytes.Join([][]byte{s.Authority, roots(ctx, to)}, []byte("\n"))))
}

// roots returns the root certificates that the guest's image trusts, or else the host's.
func roots(ctx context.Context, of *guest.Client) []byte {
	paths := []string{"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"}
	for _, path := range paths {
		bundle := bounded.Buffer{Limit: maxBundle}
		if of.ReadFile(ctx, path, &bundle) == nil {
			return bundle.Bytes
		}
	}
	for _, path := range paths {
		if bundle, err := os.ReadFile(path); err == nil {
			return bundle
		}
	}
	return nil
}

// Trust returns the environment variables that make programs trust the broker's certificate.
func (s Set) Trust() map[string]string {
	variables := map[string]string{}
	if s.Authority != nil {
		for name := range strings.FieldsSeq("SSL_CERT_FILE REQUESTS_CA_BUNDLE CURL_CA_BUNDLE PIP_CERT GIT_SSL_CAINFO NODE_EXTRA_CA_CERTS AWS_CA_BUNDLE") {
			variables[name] = guestBundle
		}
	}
	return variables
}
