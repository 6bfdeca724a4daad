{{- $controller := printf "request.userInfo.username == 'system:serviceaccount:%s:mitos-controller'" .Values.namespace -}}
# RBAC cannot restrict which pods a role may create. Without this policy, the right to create husks would cover any pod.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: mitos-controller-pods
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/resize]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: controller
      expression: {{ $controller }}
    # The controller may relabel or delete pods in its own namespace. That namespace admits privileged pods, so the policy
    # still applies to creating a pod there or changing its spec.
    - name: not-upkeep-of-its-own-pods
      expression: >-
        request.namespace != '{{ .Values.namespace }}' || request.operation == 'CREATE' ||
        request.operation == 'UPDATE' && object.spec != oldObject.spec
  variables:
    - name: pod
      expression: "object != null ? object : oldObject"
    - name: containers
      expression: variables.pod.spec.containers + variables.pod.spec.?initContainers.orValue([])
  validations:
    - message: the controller may touch only pods labelled mitos.run/husk=true
      expression: >-
        [object, oldObject].all(pod, pod == null || pod.metadata.?labels[?'mitos.run/husk'].orValue('') == 'true')
    - message: a husk shares no namespace with its node
      expression: >-
        !variables.pod.spec.?hostNetwork.orValue(false) && !variables.pod.spec.?hostPID.orValue(false) &&
        !variables.pod.spec.?hostIPC.orValue(false)
    - message: a husk has no volumes and no service account token
      expression: >-
        size(variables.pod.spec.?volumes.orValue([])) == 0 && !variables.pod.spec.?automountServiceAccountToken.orValue(true)
    - message: a husk runs as non-root, with no privileges and no way to gain any
      expression: >-
        variables.containers.all(c,
          c.?securityContext.?runAsNonRoot.orValue(variables.pod.spec.?securityContext.?runAsNonRoot.orValue(false)) &&
          !c.?securityContext.?privileged.orValue(false) &&
          !c.?securityContext.?allowPrivilegeEscalation.orValue(true) &&
          size(c.?securityContext.?capabilities.?add.orValue([])) == 0)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: mitos-controller-secrets
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [secrets]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: controller
      expression: {{ $controller }}
    - name: outside-its-namespace
      expression: request.namespace != '{{ .Values.namespace }}'
  validations:
    - message: the controller may write only Secrets named NAME-sandbox-token
      expression: object.metadata.name.endsWith('-sandbox-token')
    # Kubernetes would fill a Secret of this type with the token of any service account that the Secret names.
    - message: the controller may not ask for a service account's token
      expression: object.type != 'kubernetes.io/service-account-token'
{{- range list "pods" "secrets" }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: mitos-controller-{{ . }}
spec:
  policyName: mitos-controller-{{ . }}
  validationActions: [Deny]
{{- end }}
