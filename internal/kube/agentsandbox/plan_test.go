package agentsandbox

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"
	"sigs.k8s.io/yaml"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/cluster"
	"mitos.run/mitos/internal/network/egress"
)

func parse[T any](t *testing.T, text string) (value T) {
	t.Helper()
	require.NoError(t, yaml.UnmarshalStrict([]byte(text), &value))
	return value
}

func planned(t *testing.T, spec string) (plan, error) {
	t.Helper()
	return planOf(parse[extensions.SandboxTemplateSpec](t, spec).SandboxBlueprint, nil)
}

func TestAPodBecomesATemplate(t *testing.T) {
	p, err := planned(t, `
failedPodPolicy: Recreate
service: false
volumeClaimTemplates: [{metadata: {name: data}, spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}]
podTemplate:
  spec:
    automountServiceAccountToken: false
    nodeSelector: {zone: a}
    imagePullSecrets: [{name: pull}]
    securityContext: {runAsUser: 1, runAsGroup: 2, runAsNonRoot: true}
    volumes: [{name: tmp, emptyDir: {sizeLimit: 1Mi}}]
    containers:
      - name: main
        image: registry.example/app:1
        command: [serve, "$(B)"]
        args: ["$$(A)", "$(UNKNOWN)"]
        workingDir: /my app
        env: [{name: A, value: 'x"$HOME\'}, {name: B, value: "$(A)y"}]
        securityContext: {runAsUser: 7}
        ports: [{name: web, containerPort: 80}]
        readinessProbe: {httpGet: {port: web}}
        resources: {requests: {cpu: 1500m, memory: 64Mi}, limits: {ephemeral-storage: 1e9}}
        volumeMounts: [{name: data, mountPath: /data}, {name: tmp, mountPath: /scratch}]`)
	require.NoError(t, err)
	assert.Empty(t, p.ignored)
	assert.Equal(t, api.TemplateSpec{
		Dockerfile: `FROM registry.example/app:1
ENV A="x\"\$HOME\\"
ENV B="x\"\$HOME\\y"
USER 7:2
WORKDIR "/my app"
ENTRYPOINT ["serve","x\"$HOME\\y"]
CMD ["$(A)","$(UNKNOWN)"]
HEALTHCHECK NONE
EXPOSE 80
`,
		Resources: api.Resources{CPU: "2", Disk: "1000000000"}, Network: api.TemplateNetwork{BuildAllow: []string{}},
		Volumes: []api.Volume{{Name: "data", Size: "1073741824", MountPath: "/data"}, {Name: "tmp", Size: "16777216", MountPath: "/scratch"}},
	}, cluster.APITemplate(p.template))
	assert.Equal(t, []v1alpha1.Reference{{Name: "pull"}}, p.template.ImagePullSecrets)
	assert.Equal(t, map[string]string{"zone": "a"}, p.nodeSelector)
	assert.Equal(t, v1alpha1.OnLossRepend, p.settings.OnLoss)
}

func TestIgnoredFieldsAreListed(t *testing.T) {
	p, err := planned(t, `
service: true
volumeClaimTemplates: [{metadata: {name: data}, spec: {storageClassName: fast}}]
podTemplate:
  metadata: {labels: {team: a}, annotations: {mitos.run/allow: github}}
  spec:
    hostNetwork: true
    serviceAccountName: admin
    volumes: [{name: host, hostPath: {path: /}}]
    containers:
      - name: main
        image: shell
        workingDir: "/a\nRUN reboot"
        securityContext: {privileged: true, runAsNonRoot: true}
        resources: {limits: {nvidia.com/gpu: 1}}
        volumeMounts: [{name: host, mountPath: /host}]
        env:
          - {name: LINES, value: "a\nRUN reboot"}
          - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          - {name: KEY, valueFrom: {secretKeyRef: {name: api, key: token}}}
      - {name: sidecar, image: shell}`)
	require.NoError(t, err)
	assert.ElementsMatch(t, []string{
		"spec.service", "spec.volumeClaimTemplates[data]", "spec.volumeClaimTemplates[data].spec.storageClassName", "spec.podTemplate.metadata.labels.team",
		podPath + ".hostNetwork", podPath + ".serviceAccountName", podPath + ".volumes[host]", podPath + ".containers[1]",
		containerPath + ".workingDir", containerPath + ".securityContext.privileged", containerPath + ".securityContext.runAsNonRoot",
		containerPath + ".resources.limits.nvidia.com/gpu", containerPath + ".volumeMounts[/host]",
		containerPath + ".env[LINES]" + lateVariableNote, containerPath + ".env[POD]", containerPath + ".env[KEY]" + lateVariableNote,
	}, p.ignored)
	assert.Equal(t, "FROM shell\nHEALTHCHECK NONE\n", p.template.Dockerfile)
	assert.Equal(t, []v1alpha1.Variable{{Name: "LINES", Value: "a\nRUN reboot"}}, p.settings.Env)
	assert.Len(t, p.settings.Secrets, 1)

	for _, containers := range []string{`[]`, `[{image: "shell\nRUN reboot"}]`, `[{image: /etc/shadow}]`} {
		_, err = planned(t, "podTemplate: {spec: {containers: "+containers+"}}")
		assert.True(t, api.HasCode(err, api.CodeInvalidInput), containers)
	}
}

func TestTheAllowlistIsNoWiderThanTheNetworkPolicy(t *testing.T) {
	for spec, want := range map[string]struct {
		allow   []string
		ignored int
	}{
		`{}`:                                 {[]string{"*"}, 0},
		`networkPolicy: {}`:                  {nil, 0},
		`networkPolicyManagement: Unmanaged`: {nil, 1},
		`{networkPolicy: {ingress: [{}]}, podTemplate: {metadata: {annotations: {mitos.run/allow: "pypi, A.example"}}}}`: {[]string{"pypi", "a.example"}, 1},
		`networkPolicy: {egress: [{ports: [{port: 443}, {port: 53, protocol: UDP}, {port: web}]}]}`:                      {[]string{"*:443"}, 1},
		`{networkPolicy: {}, podTemplate: {metadata: {annotations: {mitos.run/allow: "a.example:123/udp"}}}}`:            {[]string{"a.example:123/udp"}, 0},
		`networkPolicy: {egress: [{to: [{podSelector: {}}]}, {ports: [{port: 1, endPort: 9}]}]}`:                         {nil, 2},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 0.0.0.0/0, except: [10.0.0.0/8]}}]}]}`:                          {[]string{"*"}, 0},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 0.0.0.0/0, except: [203.0.113.0/24]}}]}]}`:                      {[]string{"*", "!203.0.113.0/24"}, 0},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 0.0.0.0/0, except: [192.0.2.0/24]}}], ports: [{port: 80}]}]}`:   {[]string{"*:80", "!192.0.2.0/24:80"}, 0},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 0.0.0.0/0, except: [192.0.2.0/24]}}]}, {ports: [{port: 80}]}]}`: {[]string{"*", "!192.0.2.0/24", "*:80"}, 1},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 0.0.0.0/0, except: [typo]}}]}]}`:                                {nil, 1},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 192.0.2.0/24, except: [192.0.2.0/25]}}]}]}`:                     {nil, 1},
		`networkPolicy: {egress: [{to: [{ipBlock: {cidr: 203.0.113.0/24}}], ports: [{port: 80}]}]}`:                      {[]string{"203.0.113.0/24:80"}, 0},
	} {
		template := &extensions.SandboxTemplate{Spec: parse[extensions.SandboxTemplateSpec](t, spec)}
		allow, ignored := allowlist(template.Spec.SandboxBlueprint, template)
		assert.ElementsMatch(t, want.allow, allow, spec)
		assert.Len(t, ignored, want.ignored, spec)
		_, err := egress.Presets{"pypi": func() ([]string, error) { return nil, nil }}.Parse(allow)
		assert.NoError(t, err, spec)
	}
}

func TestAClaimMustObeyItsTemplatesInjectionPolicies(t *testing.T) {
	for _, c := range []struct{ policy, claim, refusal, env string }{
		{"", `env: [{name: B, value: b}]`, reasonEnv, ""},
		{"envVarsInjectionPolicy: Allowed", `env: [{name: B, value: b}]`, "", "A=a B=b "},
		{"envVarsInjectionPolicy: Allowed", `env: [{name: A, value: b}]`, reasonEnv, ""},
		{"envVarsInjectionPolicy: Overrides", `env: [{name: A, value: b}]`, "", "A=b "},
		{"envVarsInjectionPolicy: Overrides", `env: [{name: A, value: b, containerName: other}]`, reasonEnv, ""},
		{"", `volumeClaimTemplates: [{metadata: {name: data}}]`, reasonVolumes, ""},
	} {
		template := parse[extensions.SandboxTemplateSpec](t, "podTemplate: {spec: {containers: [{name: main, env: [{name: A, value: a}]}]}}\n"+c.policy)
		refusal, env := inject(&template.SandboxBlueprint, parse[extensions.SandboxClaimSpec](t, c.claim), template), ""
		if c.refusal != "" {
			require.NotNil(t, refusal, c)
			assert.Equal(t, c.refusal, refusal.Reason)
			continue
		}
		require.Nil(t, refusal, c)
		for _, v := range template.PodTemplate.Spec.Containers[0].Env {
			env += v.Name + "=" + v.Value + " "
		}
		assert.Equal(t, c.env, env)
	}
}
