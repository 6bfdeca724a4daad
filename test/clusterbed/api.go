package clusterbed

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

const pollInterval = 100 * time.Millisecond

func newClient(ca *authority, user keyPair) (*http.Client, error) {
	roots := x509.NewCertPool()
	roots.AddCert(ca.template)
	certificate, err := tls.X509KeyPair(user.certificate, user.key)
	config := &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{certificate}}
	return &http.Client{Transport: &http.Transport{TLSClientConfig: config}, Timeout: 10 * time.Second}, err
}

// call sends a request straight to the API server, because kubectl is too slow to poll with. A body is YAML for a server-side apply.
func (c *Cluster) call(ctx context.Context, method, path, body string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, apiURL+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/apply-patch+yaml")
	response, err := c.admin.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s: %s", response.Status, answer)
	}
	return answer, err
}

// await waits until the API server has an object at path, and until check accepts the object. check may be nil.
func (c *Cluster) await(ctx context.Context, timeout time.Duration, path string, check func([]byte) error) error {
	return retry(ctx, timeout, path, func() error {
		answer, err := c.call(ctx, http.MethodGet, path, "")
		if err == nil && check != nil {
			return check(answer)
		}
		return err
	})
}

func retry(ctx context.Context, timeout time.Duration, what string, try func() error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		err := try()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("wait for %s: %w; the last error was: %w", what, context.Cause(ctx), err)
		case <-time.After(pollInterval):
		}
	}
}
