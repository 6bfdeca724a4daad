apiVersion: v1
kind: Namespace
metadata:
  name: default
  labels:
    # Emulation isolates less well than KVM does, but a development cluster often has nothing else.
    mitos.run/allow-emulation: "true"
  annotations:
    # `mitos dev down --skip-cluster-create` removes nothing from a cluster that lacks this annotation.
    mitos.run/dev: "true"
