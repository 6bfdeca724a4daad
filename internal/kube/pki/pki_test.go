package pki

import (
	"crypto/x509"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/fake"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/node"
)

// This test uses a fake client, because twelve years cannot be simulated with a real API server. test/cluster covers the rest.
func TestEachCertificateOverlapsTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const day = 24 * time.Hour
		keeper := &Keeper{Client: fake.NewClientBuilder().Build(), Namespace: "mitos", Service: "gateway", Life: 90 * day}
		read := func(name string) map[string][]byte {
			var secret corev1.Secret
			require.NoError(t, keeper.Client.Get(t.Context(), client.ObjectKey{Namespace: "mitos", Name: name}, &secret))
			return secret.Data
		}
		trusts := func(holder, shown map[string][]byte) {
			roots := x509.NewCertPool()
			roots.AppendCertsFromPEM(holder[authorityKey])
			pair, err := pairOf(shown)
			require.NoError(t, err)
			_, err = pair.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: node.ForkdName})
			require.NoError(t, err)
		}
		require.NoError(t, keeper.Renew(t.Context()))
		key, leaves, authorities := read(v1alpha1.SecretKey), map[string]bool{}, map[string]bool{}
		const steps, step = 12 * 365 / 25, 25 * day
		for range steps {
			before := read(v1alpha1.SecretForkdTLS)
			time.Sleep(step)
			require.NoError(t, keeper.Renew(t.Context()))
			now := read(v1alpha1.SecretForkdTLS)
			// Nodes get their new files at different times.
			trusts(before, now)
			trusts(now, before)
			leaves[string(now[corev1.TLSCertKey])], authorities[string(now[authorityKey])] = true, true
		}
		assert.InDelta(t, steps/3, len(leaves), 2)
		assert.Len(t, authorities, 2)
		assert.Equal(t, key, read(v1alpha1.SecretKey))
	})
}
