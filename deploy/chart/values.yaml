# The namespace of the controller and forkd. The chart makes it, unless the release itself is kept there.
namespace: mitos

imagePullPolicy: IfNotPresent
# Names of Secrets in that namespace, as in [mitos-pull].
imagePullSecrets: []

# Serves Prometheus metrics on port 9090 of each pod, without a token. They name no tenant.
metrics: true
# The OpenTelemetry collector that gets a trace of each claim and fork, as in http://collector.monitoring:4318.
otlpEndpoint: ""

controller:
  image: mitos-controller:ci
  # One leads, and the others stand by.
  replicas: 1
  # How browsers reach port 8082 of the Service mitos-gateway, as in https://*.previews.example. Empty turns previews off.
  previewURL: ""
  # Further flags, as in [--audit-log=/dev/stdout].
  args: []
  # Further variables, as in a pod's spec.
  env: []
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 100m, memory: 128Mi}

agentSandbox:
  # Fulfils the objects of kubernetes-sigs/agent-sandbox. Stop its own controller first. docs/agent-sandbox.md has the rest.
  enabled: false
  # Serves its router without credentials too, for the namespaces labelled mitos.run/open-router=true.
  # 127.0.0.1 admits whoever may port-forward to the controller, and 0.0.0.0 every pod. Empty admits nobody.
  openRouterHost: ""

forkd:
  image: mitos-forkd:ci
  # The folder of each node that holds snapshots and disks. Forks are quickest on XFS or Btrfs.
  stateDir: /var/lib/mitos
  # Further flags, as in [--registry-mirror=mirror.example].
  args: []
  env: []
  nodeSelector:
    mitos.run/kvm: "true"
  tolerations: []
  priorityClassName: system-node-critical
  # No memory limit: the snapshots that it writes, and that VMs share, would count against one.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
