//go:build cluster

package cluster

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"mitos.run/mitos/api"
	"mitos.run/mitos/test/sdkbed"
)

const (
	agentsGroup, extensionsGroup = "agents.x-k8s.io", "extensions.agents.x-k8s.io"
	// The two projects have kinds with the same short names, so kubectl needs the group too.
	theirSandbox, ourSandbox = "sandboxes." + agentsGroup + "/", "sandboxes.mitos.run/"
	theirClaim               = "sandboxclaims." + extensionsGroup + "/"
)

// looseCRD returns a CRD that accepts any spec, and fills in no default.
func looseCRD(group, kind, plural string) string {
	return fmt.Sprintf(`---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: %[3]s.%[1]s}
spec: {group: %[1]s, scope: Namespaced, names: {kind: %[2]s, plural: %[3]s}, versions: [{name: v1beta1, served: true, storage: true,
  subresources: {status: {}}, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]}
`, group, kind, plural)
}

func agentObject(group, kind, name, spec string) string {
	return strings.Replace(object(kind, name, spec), "mitos.run/v1alpha1", group+"/v1beta1", 1)
}

// conditionField returns the JSONPath of one field of a condition.
func conditionField(condition, field string) string {
	return fmt.Sprintf(`.status.conditions[?(@.type=="%s")].%s`, condition, field)
}

// enableAgentSandbox turns on agent-sandbox for the rest of the test. It adds the CRDs last, so the controller must notice them while it runs.
func (s *space) enableAgentSandbox() {
	chart := func(args ...string) string {
		return inCheckout(s.t, "helm", append([]string{"template", "mitos", "deploy/chart", "--namespace", "default"}, args...)...)
	}
	do := func(manifest string, verb ...string) {
		output, err := s.try(manifest, append(verb, "-f", "-")...)
		require.NoError(s.t, err, output)
	}
	const values = "--set=agentSandbox.enabled=true,agentSandbox.openRouterHost=0.0.0.0"
	added, plain := chart(values, "-s", "templates/agent-sandbox.yaml"), chart("-s", "templates/controller.yaml")
	crds := looseCRD(agentsGroup, "Sandbox", "sandboxes") + looseCRD(extensionsGroup, "SandboxTemplate", "sandboxtemplates") +
		looseCRD(extensionsGroup, "SandboxWarmPool", "sandboxwarmpools") + looseCRD(extensionsGroup, "SandboxClaim", "sandboxclaims")
	do(added+chart(values, "-s", "templates/controller.yaml"), "apply")
	s.t.Cleanup(func() {
		if s.t.Failed() {
			state, _ := s.try("", "-n", s.name, "get", "sandboxes."+agentsGroup+",sandboxclaims."+extensionsGroup, "-o", `jsonpath={range .items[*]}{.kind} {.metadata.name}: {.status}{"\n"}{end}`)
			s.t.Log(state)
		}
		do(plain, "apply")
		do(added+crds, "delete", "--ignore-not-found")
		// Otherwise kubectl's cache would go on resolving "sandbox" to agent-sandbox's kind.
		require.NoError(s.t, os.RemoveAll(os.Getenv("KUBECACHEDIR")))
		s.awaitNewController()
	})
	s.awaitNewController()
	do(crds, "apply")
	do(crds, "wait", "--for=condition=Established")
}

// routeAnonymously sends a request that has no credential to the open router, and returns the status.
func (s *space) routeAnonymously(sandbox, path string) int {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, strings.TrimSuffix(s.gateway(), "8080")+"8083"+path, nil)
	require.NoError(s.t, err)
	request.Header = http.Header{"X-Sandbox-Id": {sandbox}, "X-Sandbox-Namespace": {s.name}}
	response, err := new(http.Transport).RoundTrip(request)
	require.NoError(s.t, err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestAgentSandbox(t *testing.T) {
	s := newSpace(t, emulating)
	s.enableAgentSandbox()
	template := func(more string) string {
		return agentObject(extensionsGroup, "SandboxTemplate", "app", more+`envVarsInjectionPolicy: Allowed, podTemplate: {spec: {securityContext: {runAsUser: 1000},
  volumes: [{name: data, emptyDir: {}}], containers: [{name: main, image: shell, workingDir: /app, volumeMounts: [{name: data, mountPath: /data}],
    command: [sh, -c], args: ["echo $WORD >> /tmp/started; sleep 9999"], readinessProbe: {exec: {command: [cat, /tmp/started]}},
    env: [{name: GREETING, value: 'say "$hi"'}, {name: WORD, value: once}, {name: TOKEN, valueFrom: {secretKeyRef: {name: api, key: token}}}]}]}}`)
	}
	s.kubectl("create", "secret", "generic", "api", "--from-literal=token=hunter22")
	s.apply(template(""), agentObject(extensionsGroup, "SandboxWarmPool", "warm", "sandboxTemplateRef: {name: app}"),
		agentObject(agentsGroup, "Sandbox", "bare", `failedPodPolicy: Recreate, podTemplate: {spec: {hostNetwork: true, containers: [{name: main, image: shell, command: ["false"]}]}}`),
		agentObject(agentsGroup, "Sandbox", "foreign", "operatingMode: Suspended, podTemplate: {spec: {containers: [{name: main, image: shell}]}}"))
	s.await("sandboxwarmpools/warm", ".status.readyReplicas", "1")
	patch := func(object, spec string) { s.kubectl("patch", object, "--type=merge", "-p", "spec: {"+spec+"}") }
	soon := func() string {
		return `shutdownTime: "` + time.Now().Add(2*time.Second).UTC().Format(time.RFC3339) + `"`
	}

	// A Sandbox that agent-sandbox's own controller has served gets no VM.
	s.await(theirSandbox+"foreign", conditionField("Suspended", "status"), "True")
	s.kubectl("patch", theirSandbox+"foreign", "--subresource=status", "--type=merge", "-p", "status: {selector: a=b}")
	patch(theirSandbox+"foreign", "operatingMode: Running")

	// A pod that cannot start says so, and can be mended.
	s.await(theirSandbox+"bare", conditionField("Ready", "reason"), "PodFailed")
	patch(theirSandbox+"bare", "podTemplate: {spec: {containers: [{name: main, image: shell, resources: {limits: {memory: 192Mi}}}]}}")
	s.await(theirSandbox+"bare", conditionField("Ready", "status"), "True")
	assert.Equal(t, "sandbox.mitos.run/bare", s.kubectl("get", "sandboxes.mitos.run", "-o", "name"))
	s.kubectl("delete", theirSandbox+"foreign")
	assert.Contains(t, s.field(theirSandbox+"bare", conditionField("FieldsHonoured", "message")), "spec.podTemplate.spec.hostNetwork")
	bare, err := s.Sandbox("bare").Get(t.Context())
	require.NoError(t, err)
	assert.Equal(t, api.Quantity("192Mi"), bare.Memory)

	// A caller without a credential reaches only the router, only agent-sandbox's sandboxes, and only in a namespace that opts in.
	assert.Equal(t, 401, s.routeAnonymously("bare", "/"))
	s.cluster("label", "namespace", s.name, "mitos.run/open-router=true")
	s.eventually(func(c *assert.CollectT) { assert.Equal(c, 200, s.routeAnonymously("bare", "/")) })
	assert.Equal(t, 400, s.routeAnonymously("", "/v1/sandboxes"))
	s.apply(object("Sandbox", "native", "source: {fromSandbox: {name: bare}}"))
	s.awaitReady(ourSandbox + "native")
	assert.Equal(t, 401, s.routeAnonymously("native", "/"))
	s.kubectl("delete", ourSandbox+"native")

	// The official client works for a user who has just the rights that it needs.
	s.kubectl("create", "role", "claimant", "--verb=get,list,watch,create,delete", "--resource=sandboxclaims."+extensionsGroup+",sandboxes."+agentsGroup)
	s.kubectl("create", "rolebinding", "claimant", "--role=claimant", "--user=agent-of-"+s.name)
	s.cluster("-n", "mitos", "create", "role", "tunnel", "--verb=get,list,create", "--resource=services,pods,pods/portforward")
	s.cluster("-n", "mitos", "create", "rolebinding", "tunnel", "--role=tunnel", "--user=agent-of-"+s.name)
	defer s.cluster("-n", "mitos", "delete", "role/tunnel", "rolebinding/tunnel")
	key, err := s.CreateKey(t.Context(), api.KeyRequest{Scopes: []api.Scope{api.ScopeSandboxes}})
	require.NoError(t, err)
	sdks(cluster.Bed).RunAgentSandbox(t, sdkbed.Target{URL: s.gateway(), APIKey: key.Token, Kubeconfig: s.user("agent", "mitos-user")}, s.name)

	// The right to create sandboxes gives no right to run commands in them.
	s.kubectl("create", "role", "maker", "--verb=create", "--resource=sandboxes.mitos.run")
	s.kubectl("create", "rolebinding", "maker-too", "--role=maker", "--user=maker-of-"+s.name)
	assert.Contains(t, s.routeAs(s.user("maker", "mitos-viewer"), "bare"), "may not create sandboxes/exec")

	// A suspension keeps processes, and frees the pod.
	pid := s.sh("bare", "sleep 9999 >/dev/null 2>&1 & echo $!")
	patch(theirSandbox+"bare", "operatingMode: Suspended")
	s.await(theirSandbox+"bare", conditionField("Suspended", "status"), "True")
	assert.Equal(t, "SandboxSuspended", s.field(theirSandbox+"bare", conditionField("Ready", "reason")))
	s.await(ourSandbox+"bare", ".status.phase", "Paused")
	patch(theirSandbox+"bare", "operatingMode: Running")
	s.await(theirSandbox+"bare", conditionField("Ready", "status"), "True")
	assert.Equal(t, "sleep", s.sh("bare", "cat /proc/"+pid+"/comm"))

	// A VM that is lost is replaced.
	s.eventually(func(c *assert.CollectT) { assert.NotEmpty(c, s.field(ourSandbox+"bare", ".status.husk")) })
	s.kubectl("delete", "pod", s.field(ourSandbox+"bare", ".status.husk"), "--wait=false")
	s.await(ourSandbox+"bare", ".status.repends", "1")
	s.awaitReady(ourSandbox + "bare")
	s.await(theirSandbox+"bare", conditionField("Ready", "status"), "True")

	// A change to a template's network policy reaches running sandboxes, and never allows more than the namespace may have.
	s.apply(agentObject(extensionsGroup, "SandboxClaim", "job", "warmPoolRef: {name: warm}"))
	s.await(theirClaim+"job", conditionField("Ready", "status"), "True")
	assert.Equal(t, "agent-warm-warm", s.field(ourSandbox+"job", ".spec.source.poolRef.name"))
	awaitAllowed := func(rules ...string) {
		s.eventually(func(c *assert.CollectT) {
			network, err := s.Sandbox("job").Network(t.Context())
			require.NoError(c, err)
			assert.ElementsMatch(c, rules, network.Allow)
		})
	}
	awaitAllowed("*")
	s.kubectl("delete", "sandboxwarmpools/warm")
	s.apply(template("networkPolicy: {egress: [{to: [{ipBlock: {cidr: 10.0.0.0/8}}]}]}, "))
	s.await(theirClaim+"job", conditionField("Ready", "reason"), "Forbidden")
	awaitAllowed()
	s.apply(template("networkPolicy: {egress: [{ports: [{port: 443}]}]}, "))
	awaitAllowed("*:443")

	// Shutdown times end VMs, and a VM that has ended finishes its claim.
	patch(theirSandbox+"bare", soon())
	s.await(theirSandbox+"bare", conditionField("Ready", "reason"), "SandboxExpired")
	s.awaitGone(ourSandbox + "bare")
	patch(theirSandbox+"bare", "shutdownPolicy: Delete")
	require.NoError(t, s.Sandbox("job").Terminate(t.Context()))
	s.await(theirClaim+"job", conditionField("Finished", "status"), "True")
	patch(theirClaim+"job", "lifecycle: {"+soon()+"}")
	s.await(theirClaim+"job", conditionField("Ready", "reason"), "ClaimExpired")
	patch(theirClaim+"job", "lifecycle: {shutdownTime: null, ttlSecondsAfterFinished: 1, shutdownPolicy: Delete}")
	s.eventually(func(c *assert.CollectT) {
		assert.Empty(c, s.kubectl("get", "mitos,sandboxes."+agentsGroup+",sandboxclaims."+extensionsGroup, "-o", "name"))
	})
}

// routeAs asks the router for a sandbox's health through the API server, and returns the reply.
func (s *space) routeAs(kubeconfig, sandbox string) string {
	s.t.Helper()
	config, err := clientcmd.BuildConfigFromFlags("", kubeconfig)
	require.NoError(s.t, err)
	caller, err := rest.HTTPClientFor(config)
	require.NoError(s.t, err)
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, config.Host+api.GatewayPath(s.name)+"/exists/file", nil)
	require.NoError(s.t, err)
	request.Header = http.Header{"X-Sandbox-Id": {sandbox}, "X-Sandbox-Namespace": {s.name}}
	response, err := caller.Do(request)
	require.NoError(s.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(s.t, err)
	return string(body)
}
