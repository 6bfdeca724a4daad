apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {x509: {clientCAFile: ca.crt}}
tlsCertFile: kubelet.crt
tlsPrivateKeyFile: kubelet.key
podCIDR: "{{.PodRange}}"
# No DNS server runs at this address, but without the setting every pod gets a warning.
clusterDNS: [10.96.0.10]
resolvConf: ""
volumePluginDir: /var/lib/kubelet/volume-plugins

# The kubelet shares its machine, so it must accept the machine as it is and not reconfigure it.
failCgroupV1: false
failSwapOn: false
enforceNodeAllocatable: []
makeIPTablesUtilChains: false
oomScoreAdj: 0
evictionHard: {memory.available: 50Mi}
imageGCHighThresholdPercent: 100

syncFrequency: {{.Pace.Sync}}
nodeLeaseDurationSeconds: {{.Pace.LeaseSeconds}}
crashLoopBackOff: {maxContainerRestartPeriod: 2s}
featureGates: {KubeletCrashLoopBackOffMax: true}
runtimeRequestTimeout: 10m
