package doctor

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/test/kubemock"
)

func statuses(t *testing.T, namespace string) map[string]Status {
	byName := map[string]Status{}
	for _, result := range Cluster(t.Context(), "", namespace) {
		byName[result.Name] = result.Status
	}
	return byName
}

func TestClusterChecks(t *testing.T) {
	cluster := kubemock.Start(t)
	cluster.Reply(kubemock.Discovery, http.StatusOK, struct{}{})
	for namespace, level := range map[string]string{"mitos": "privileged", "strict": "baseline"} {
		labels := map[string]string{enforceLabel: level}
		cluster.Reply("/api/v1/namespaces/"+namespace, http.StatusOK, map[string]any{"metadata": map[string]any{"labels": labels}})
	}
	cluster.HandleFunc("/api/v1/namespaces/mitos/secrets/", func(w http.ResponseWriter, r *http.Request) {
		assert.Contains(t, r.Header.Get("Accept"), "as=PartialObjectMetadata")
		fmt.Fprintln(w, "{}")
	})
	cluster.Reply("/api/v1/namespaces/closed/", http.StatusForbidden, struct{}{})
	cluster.Reply("/api/v1/namespaces/closed", http.StatusForbidden, struct{}{})

	assert.Equal(t, map[string]Status{"cluster": OK, "pki-secrets": OK, "image-pull-secret": OK, "psa-privileged": OK}, statuses(t, ""))
	assert.Equal(t, map[string]Status{"cluster": OK, "pki-secrets": Fail, "image-pull-secret": Warn, "psa-privileged": Fail}, statuses(t, "strict"))
	assert.Equal(t, map[string]Status{"cluster": OK, "pki-secrets": Warn, "image-pull-secret": Warn, "psa-privileged": Warn}, statuses(t, "closed"))
}

func TestAClusterThatIsAbsentUnreachableOrWithoutMitos(t *testing.T) {
	cluster := kubemock.Start(t)
	assert.Equal(t, map[string]Status{"cluster": OK}, statuses(t, ""))
	assert.Equal(t, Fail, statuses(t, "mitos")["cluster"])
	cluster.Close()
	assert.Equal(t, map[string]Status{"cluster": Warn}, statuses(t, ""))
	t.Setenv("KUBECONFIG", os.DevNull)
	assert.Empty(t, statuses(t, ""))
	assert.Equal(t, map[string]Status{"cluster": Warn}, statuses(t, "mitos"))
}
