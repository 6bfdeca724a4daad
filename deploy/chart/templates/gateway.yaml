apiVersion: v1
kind: Service
metadata:
  name: mitos-gateway
  namespace: {{ quote .Values.namespace }}
  labels:
    {{- include "mitos.labels" "controller" | nindent 4 }}
spec:
  selector:
    {{- include "mitos.labels" "controller" | nindent 4 }}
    # The leader gives itself this label.
    mitos.run/leader: "true"
  ports:
    - {name: https, port: 443, targetPort: 8443}
    # For callers with tokens, behind an Ingress that terminates TLS.
    - {name: http, port: 80, targetPort: 8080}
    {{- if .Values.controller.previewURL }}
    - {name: preview, port: 8082, targetPort: 8082}
    {{- end }}
---
apiVersion: apiregistration.k8s.io/v1
kind: APIService
metadata:
  name: v1.gateway.mitos.run
# The controller sets caBundle. The field is left out here, so that applying this manifest again does not change it.
spec:
  group: gateway.mitos.run
  version: v1
  groupPriorityMinimum: 1000
  versionPriority: 15
  service: {name: mitos-gateway, namespace: {{ quote .Values.namespace }}, port: 443}
