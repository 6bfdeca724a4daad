package plugin

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/connect/kubeapi"
)

func sandboxesPath(namespace string) string {
	if namespace != "" {
		namespace = "/namespaces/" + namespace
	}
	return "/apis/" + v1alpha1.GroupVersion.String() + namespace + "/sandboxes"
}

func noSuchSandbox(name string) *api.Error {
	return api.NewError(api.CodeNotFound, "no such sandbox", fmt.Sprintf("there is no Sandbox %q in this namespace", name), "See `kubectl mitos ls -A`, and give its namespace with -n.")
}

// list returns the sandboxes of the chosen namespace, or of all namespaces with -A.
func (p *plugin) list(ctx context.Context) (forest, error) {
	server, err := kubeapi.Require(p.options.Kubeconfig, p.options.Namespace)
	if err != nil {
		return nil, err
	}
	namespace := server.Namespace
	if p.options.AllNamespaces {
		namespace = ""
	}
	var list v1alpha1.SandboxList
	if err = server.Get(ctx, sandboxesPath(namespace), &list); api.HasCode(err, api.CodeNotFound) {
		return nil, api.NewError(api.CodeNotFound, "no sandboxes to list", server.URL+" does not serve mitos", "Choose another context, or install mitos with `kubectl apply -k deploy/`.")
	}
	return newForest(list.Items), err
}

func (p *plugin) get(ctx context.Context, name string) (*kubeapi.Server, *v1alpha1.Sandbox, error) {
	if p.options.AllNamespaces {
		return nil, nil, api.Invalid("command line", "-A does not apply to one sandbox", "Give its namespace with -n.")
	} else if err := api.CheckName(name); err != nil {
		return nil, nil, err
	}
	server, err := kubeapi.Require(p.options.Kubeconfig, p.options.Namespace)
	if err != nil {
		return nil, nil, err
	}
	sandbox := &v1alpha1.Sandbox{}
	if err = server.Get(ctx, sandboxesPath(server.Namespace)+"/"+name, sandbox); api.HasCode(err, api.CodeNotFound) {
		err = noSuchSandbox(name)
	}
	return server, sandbox, err
}

// checkStarted fails for a sandbox that has no VM yet, or has ended. A lost sandbox passes, because the gateway's error for it says more.
func checkStarted(sandbox *v1alpha1.Sandbox) error {
	if sandbox.Status.ID != "" && sandbox.Status.Phase != v1alpha1.PhasePending && sandbox.Status.Phase != v1alpha1.PhaseTerminated {
		return nil
	}
	cause := "it is " + phase(sandbox)
	if ready := meta.FindStatusCondition(sandbox.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Message != "" {
		cause += ": " + ready.Message
	}
	return api.NewError(api.CodeConflict, sandbox.Name+" does not run", cause, fmt.Sprintf("See `kubectl -n %s describe sandbox %s`.", sandbox.Namespace, sandbox.Name))
}

// enter returns a handle that authenticates with the sandbox's own token. The handle uses the ID, so it cannot reach a later
// sandbox of the same name.
func (p *plugin) enter(ctx context.Context, name string) (*client.Sandbox, error) {
	server, sandbox, err := p.get(ctx, name)
	if err != nil {
		return nil, err
	} else if err := checkStarted(sandbox); err != nil {
		return nil, err
	}
	var secret struct{ Data map[string][]byte }
	err = server.Get(ctx, "/api/v1/namespaces/"+server.Namespace+"/secrets/"+v1alpha1.TokenSecret(name), &secret)
	if err != nil && !api.HasCode(err, api.CodeNotFound) {
		return nil, err
	}
	options := p.options
	if options.Token = string(secret.Data[v1alpha1.TokenKey]); options.Token == "" {
		return nil, api.NewError(api.CodeNotFound, name+" has no token", "the Secret "+v1alpha1.TokenSecret(name)+" is missing or empty",
			"Try again in a moment, or use `mitos sandbox`, which needs no token.")
	}
	gateway, err := client.NewForCluster(ctx, options)
	if err != nil {
		return nil, err
	}
	return gateway.Sandbox(sandbox.Status.ID), nil
}
