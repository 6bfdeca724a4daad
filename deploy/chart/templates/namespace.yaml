{{- if ne .Release.Namespace .Values.namespace }}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ quote .Values.namespace }}
  labels:
    # Only forkd needs this level. Husks run in users' namespaces, and meet the `restricted` level.
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/audit: privileged
    pod-security.kubernetes.io/warn: privileged
{{- end }}
