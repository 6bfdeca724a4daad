package doctor

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/connect/kubeapi"
)

const (
	// DefaultNamespace is where deploy/ installs mitos.
	DefaultNamespace = "mitos"

	pullSecret   = "mitos-pull"
	enforceLabel = "pod-security.kubernetes.io/enforce"
)

// Cluster checks the installation of mitos in a namespace of the configured cluster. If namespace is empty, it is not a failure
// that no cluster is configured, or that the cluster lacks mitos. A cluster that does not answer is skipped with a warning.
func Cluster(ctx context.Context, kubeconfig, namespace string) []Result {
	const name = "cluster"
	find := kubeapi.Find
	if namespace != "" {
		find = kubeapi.Require
	}
	server, err := find(kubeconfig, cmp.Or(namespace, DefaultNamespace))
	if err != nil {
		return []Result{skipped(name, err)}
	} else if server == nil {
		return nil
	}
	defer server.Close()
	serves, err := server.ServesMitos(ctx)
	result := ok(name, "%s serves mitos", server.URL)
	switch {
	case err != nil:
		return []Result{skipped(name, err)}
	case !serves && namespace == "":
		return []Result{ok(name, "%s does not serve mitos, so sandboxes run on this machine", server.URL)}
	case !serves:
		result = Result{name, Fail, server.URL + " does not serve mitos", "Install mitos with `kubectl apply -k deploy/`."}
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return []Result{result, checkPKI(ctx, server), checkPullSecret(ctx, server), checkPodSecurity(ctx, server)}
}

// skipped returns the result of a check that could not be made. It is a warning, since sandboxes may still run.
func skipped(name string, err error) Result {
	known := api.AsError(err)
	return Result{name, Warn, "skipped: " + known.Error(), known.Remediation}
}

func missingSecrets(ctx context.Context, server *kubeapi.Server, names []string) (missing []string, _ error) {
	for _, name := range names {
		if present, err := server.Has(ctx, "/api/v1/namespaces/"+server.Namespace+"/secrets/"+name); err != nil {
			return nil, err
		} else if !present {
			missing = append(missing, name)
		}
	}
	return missing, nil
}

func checkPKI(ctx context.Context, server *kubeapi.Server) Result {
	const name = "pki-secrets"
	wanted := []string{v1alpha1.SecretCA, v1alpha1.SecretForkdTLS, v1alpha1.SecretControllerTLS}
	missing, err := missingSecrets(ctx, server, wanted)
	if err != nil {
		return skipped(name, err)
	} else if len(missing) > 0 {
		return Result{name, Fail, fmt.Sprintf("the namespace %s lacks %s", server.Namespace, strings.Join(missing, ", ")),
			fmt.Sprintf("The controller creates these Secrets when it starts: see `kubectl -n %s logs deployment/mitos-controller`.", server.Namespace)}
	}
	return ok(name, "the namespace %s has %s", server.Namespace, strings.Join(wanted, ", "))
}

func checkPullSecret(ctx context.Context, server *kubeapi.Server) Result {
	const name = "image-pull-secret"
	var forkd struct {
		Spec struct {
			Template struct {
				Spec struct{ ImagePullSecrets []v1alpha1.Reference }
			}
		}
	}
	err := server.Get(ctx, "/apis/apps/v1/namespaces/"+server.Namespace+"/daemonsets/mitos-forkd", &forkd)
	if err != nil && !api.HasCode(err, api.CodeNotFound) {
		return skipped(name, err)
	}
	var wanted []string
	for _, secret := range forkd.Spec.Template.Spec.ImagePullSecrets {
		wanted = append(wanted, secret.Name)
	}
	if len(wanted) == 0 {
		wanted = []string{pullSecret}
	}
	missing, err := missingSecrets(ctx, server, wanted)
	if err != nil {
		return skipped(name, err)
	} else if len(missing) > 0 {
		return Result{name, Warn, fmt.Sprintf("the namespace %s lacks %s", server.Namespace, strings.Join(missing, ", ")),
			fmt.Sprintf("If mitos's images are private, run `kubectl -n %s create secret docker-registry %s`, and name it in the chart's imagePullSecrets.",
				server.Namespace, missing[0])}
	}
	return ok(name, "the namespace %s has %s", server.Namespace, strings.Join(wanted, ", "))
}

func checkPodSecurity(ctx context.Context, server *kubeapi.Server) Result {
	const name = "psa-privileged"
	var namespace metav1.PartialObjectMetadata
	err := server.Get(ctx, "/api/v1/namespaces/"+server.Namespace, &namespace)
	remedy := fmt.Sprintf("Run `kubectl label --overwrite namespace %s %s=privileged`.", server.Namespace, enforceLabel)
	switch level := namespace.Labels[enforceLabel]; {
	case api.HasCode(err, api.CodeNotFound):
		return Result{name, Fail, "there is no namespace " + server.Namespace, "Set --namespace to the namespace that mitos is installed in."}
	case err != nil:
		return skipped(name, err)
	case level == "":
		return Result{name, Warn, "the namespace " + server.Namespace + " has the cluster's default Pod Security level, which may refuse forkd", remedy}
	case level != "privileged":
		return Result{name, Fail, fmt.Sprintf("the namespace %s enforces %s, which refuses forkd", server.Namespace, level), remedy}
	}
	return ok(name, "the namespace %s admits forkd", server.Namespace)
}
