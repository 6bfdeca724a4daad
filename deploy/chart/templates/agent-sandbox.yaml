{{- if .Values.agentSandbox.enabled }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: mitos-controller-agent-sandbox
rules:
  # The controller creates each claim's Sandbox, and deletes objects that have expired. It never changes a spec.
  - apiGroups: [agents.x-k8s.io]
    resources: [sandboxes]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [extensions.agents.x-k8s.io]
    resources: [sandboxclaims]
    verbs: [get, list, watch, delete]
  - apiGroups: [extensions.agents.x-k8s.io]
    resources: [sandboxtemplates, sandboxwarmpools]
    verbs: [get, list, watch]
  - apiGroups: [agents.x-k8s.io, extensions.agents.x-k8s.io]
    resources: [sandboxes/status, sandboxclaims/status, sandboxwarmpools/status]
    verbs: [patch]
  # Some clusters require this permission of whoever sets an owner reference.
  - apiGroups: [agents.x-k8s.io, extensions.agents.x-k8s.io]
    resources: [sandboxes/finalizers, sandboxclaims/finalizers]
    verbs: [update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: mitos-controller-agent-sandbox
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: mitos-controller-agent-sandbox}
{{ include "mitos.subjects" . }}
{{- if .Values.agentSandbox.openRouterHost }}
---
# The clients of agent-sandbox port-forward to this name and port.
apiVersion: v1
kind: Service
metadata:
  name: sandbox-router-svc
  namespace: {{ quote .Values.namespace }}
  labels:
    {{- include "mitos.labels" "controller" | nindent 4 }}
spec:
  selector:
    {{- include "mitos.labels" "controller" | nindent 4 }}
    mitos.run/leader: "true"
  ports:
    - {name: http, port: 8080, targetPort: 8083}
{{- end }}
{{- else if .Values.agentSandbox.openRouterHost }}
{{- fail "agentSandbox.openRouterHost needs agentSandbox.enabled" }}
{{- end }}
