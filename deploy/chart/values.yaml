# The namespace of the controller and forkd. The chart creates it, unless it is also the Helm release's namespace.
namespace: mitos

imagePullPolicy: IfNotPresent
# Names of image pull Secrets in mitos's namespace, such as [mitos-pull].
imagePullSecrets: []

# Serve Prometheus metrics on port 9090 of each pod, without a token. No metric names a tenant.
metrics: true
# The OpenTelemetry collector to send a trace of each claim and fork to, such as http://collector.monitoring:4318.
otlpEndpoint: ""

controller:
  image: mitos-controller:ci
  # One replica is the leader, and the others stand by.
  replicas: 1
  # The URL at which browsers reach port 8082 of the Service mitos-gateway, such as https://*.previews.example.
  # If it is empty, previews are off.
  previewURL: ""
  # Extra flags for mitos-controller, such as [--audit-log=/dev/stdout].
  args: []
  # Extra environment variables, in the format of a pod's spec.
  env: []
  nodeSelector: {}
  tolerations: []
  resources:
    requests: {cpu: 100m, memory: 128Mi}

agentSandbox:
  # Reconcile the objects of kubernetes-sigs/agent-sandbox. Stop that project's own controller first. See docs/agent-sandbox.md.
  enabled: false
  # The address on which to also serve the agent-sandbox router without credentials, for namespaces labelled
  # mitos.run/open-router=true.
  # 127.0.0.1 admits whoever may port-forward to the controller, and 0.0.0.0 admits every pod. If it is empty, this router is off.
  openRouterHost: ""

forkd:
  image: mitos-forkd:ci
  # The folder on each node that holds snapshots and disks. Forks are quickest on XFS or Btrfs.
  stateDir: /var/lib/mitos
  # Extra flags for forkd, such as [--registry-mirror=mirror.example, --keep-lost=72h, --keep-lost-space=200Gi].
  args: []
  env: []
  nodeSelector:
    mitos.run/kvm: "true"
  tolerations: []
  priorityClassName: system-node-critical
  # Set no memory limit: the snapshots that forkd writes, and that VMs share, would count against it.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
