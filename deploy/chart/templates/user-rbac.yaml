apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: mitos-viewer
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [gateway.mitos.run]
    resources: [gateways/proxy]
    verbs: [get]
  - apiGroups: [mitos.run]
    resources: [sandboxes, sandboxclaims, sandboxforks, sandboxpools, sandboxtemplates, workspaces, workspacerevisions]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: mitos-user
  labels:
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  # This rule only lets a request reach the gateway, which then checks it against the rules below.
  - apiGroups: [gateway.mitos.run]
    resources: [gateways/proxy]
    verbs: ["*"]
  - apiGroups: [mitos.run]
    resources: [sandboxes, sandboxclaims, sandboxforks, sandboxpools, sandboxpools/scale, sandboxtemplates, workspaces]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [mitos.run]
    resources: [workspacerevisions]
    verbs: [get, list, watch]
  # These two are not real subresources. The gateway checks them for access to the inside of a sandbox, and to a workspace's files.
  - apiGroups: [mitos.run]
    resources: [sandboxes/exec, workspaces/files]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: mitos-admin
  labels:
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  # This is not a real resource. The gateway checks it for `mitos auth keys`.
  - apiGroups: [mitos.run]
    resources: [apikeys]
    verbs: [create]
