apiVersion: v1
kind: ServiceAccount
metadata:
  name: mitos-controller
  namespace: {{ quote .Values.namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: mitos-controller
rules:
  - apiGroups: [mitos.run]
    resources: [sandboxes, sandboxclaims, sandboxforks, sandboxpools, sandboxtemplates, workspaces, workspacerevisions]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [mitos.run]
    resources:
      {{- range list "sandboxes" "sandboxclaims" "sandboxforks" "sandboxpools" "sandboxtemplates" "workspaces" "workspacerevisions" }}
      - {{ . }}/status
      - {{ . }}/finalizers
      {{- end }}
    verbs: [update, patch]
  # The admission policies mitos-controller-pods and mitos-controller-secrets restrict the next three rules.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [pods/resize]
    verbs: [patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, update]
  - apiGroups: [""]
    resources: [nodes, namespaces]
    verbs: [get, list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
  # The gateway asks what each caller may do.
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  - apiGroups: [apiregistration.k8s.io]
    resources: [apiservices]
    resourceNames: [v1.gateway.mitos.run]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: mitos-controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: mitos-controller}
{{ include "mitos.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: mitos-controller
  namespace: {{ quote .Values.namespace }}
rules:
  # Leader election, and its events.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: mitos-controller
  namespace: {{ quote .Values.namespace }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: mitos-controller}
{{ include "mitos.subjects" . }}
---
# The gateway reads the CA with which it authenticates the API server.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: mitos-controller-authentication-reader
  namespace: kube-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: extension-apiserver-authentication-reader}
{{ include "mitos.subjects" . }}
