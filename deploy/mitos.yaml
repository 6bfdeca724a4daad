# Written by hack/generate-deploy.sh from deploy/chart and deploy/crds. Do not edit.
---
apiVersion: v1
kind: Namespace
metadata:
  name: "mitos"
  labels:
    # Only forkd needs this level. Husks run in users' namespaces, and meet the `restricted` level.
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/audit: privileged
    pod-security.kubernetes.io/warn: privileged
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: mitos-controller
  namespace: "mitos"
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
      - sandboxes/status
      - sandboxes/finalizers
      - sandboxclaims/status
      - sandboxclaims/finalizers
      - sandboxforks/status
      - sandboxforks/finalizers
      - sandboxpools/status
      - sandboxpools/finalizers
      - sandboxtemplates/status
      - sandboxtemplates/finalizers
      - workspaces/status
      - workspaces/finalizers
      - workspacerevisions/status
      - workspacerevisions/finalizers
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: mitos-controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: mitos-controller}
subjects:
  - {kind: ServiceAccount, name: mitos-controller, namespace: "mitos"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: mitos-controller
  namespace: "mitos"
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
  namespace: "mitos"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: mitos-controller}
subjects:
  - {kind: ServiceAccount, name: mitos-controller, namespace: "mitos"}
---
# The gateway reads the CA with which it authenticates the API server.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: mitos-controller-authentication-reader
  namespace: kube-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: extension-apiserver-authentication-reader}
subjects:
  - {kind: ServiceAccount, name: mitos-controller, namespace: "mitos"}
---
apiVersion: v1
kind: Service
metadata:
  name: mitos-gateway
  namespace: "mitos"
  labels:
    app.kubernetes.io/name: mitos
    app.kubernetes.io/component: controller
spec:
  selector:
    app.kubernetes.io/name: mitos
    app.kubernetes.io/component: controller
    # The leader gives itself this label.
    mitos.run/leader: "true"
  ports:
    - {name: https, port: 443, targetPort: 8443}
    # For callers with tokens, behind an Ingress that terminates TLS.
    - {name: http, port: 80, targetPort: 8080}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: mitos-forkd
  namespace: "mitos"
  labels:
    app.kubernetes.io/name: mitos
    app.kubernetes.io/component: forkd
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: mitos
      app.kubernetes.io/component: forkd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mitos
        app.kubernetes.io/component: forkd
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      # A Service's environment variables, such as MITOS_GATEWAY_PORT, could be mistaken for the variables that set flags.
      enableServiceLinks: false
      nodeSelector:
        mitos.run/kvm: "true"
      priorityClassName: "system-node-critical"
      # forkd never calls the API server, so a compromised node gains no rights there.
      automountServiceAccountToken: false
      # VMs outlive this pod, and the next forkd pod finds them by their process ids.
      hostPID: true
      initContainers:
        # Copies the guest files from the image, so that a new node need not download a kernel.
        # A node keeps the kernel that it already has, since its snapshots were made with that kernel.
        - name: guest
          image: "mitos-forkd:ci"
          imagePullPolicy: IfNotPresent
          command: [sh, -c, 'for f in /usr/share/mitos/* /usr/share/mitos/.mitos-home; do [ -e "/state/${f##*/}" ] || cp -a "$f" /state/; done']
          volumeMounts:
            - {name: state, mountPath: /state}
      containers:
        - name: forkd
          image: "mitos-forkd:ci"
          imagePullPolicy: IfNotPresent
          command:
            - forkd
            - --cluster-addr=:9443
            - --peer-addr=:9444
            - --peer-tls=/etc/mitos/tls
            - --secret-key-file=/etc/mitos/key/key
            - --spare-vmms=2
            - --metrics-addr=:9090
          env:
            # This must be the same path as on the node, because forkd asks the kubelet to mount folders under it into husks.
            - {name: MITOS_HOME, value: "/var/lib/mitos"}
          ports:
            - {name: rpc, containerPort: 9443}
            - {name: peer, containerPort: 9444}
            - {name: metrics, containerPort: 9090}
          readinessProbe:
            tcpSocket: {port: rpc}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests:
              cpu: 100m
              memory: 256Mi
          securityContext:
            privileged: true
          volumeMounts:
            - {name: state, mountPath: "/var/lib/mitos"}
            - {name: device-plugins, mountPath: /var/lib/kubelet/device-plugins}
            - {name: cgroup, mountPath: /sys/fs/cgroup}
            - {name: tls, mountPath: /etc/mitos/tls, readOnly: true}
            - {name: key, mountPath: /etc/mitos/key, readOnly: true}
      volumes:
        - name: state
          hostPath: {path: "/var/lib/mitos", type: DirectoryOrCreate}
        - name: device-plugins
          hostPath: {path: /var/lib/kubelet/device-plugins, type: Directory}
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # The controller makes these two Secrets, and the pod waits for them.
        - name: tls
          secret: {secretName: mitos-forkd-tls, defaultMode: 256}
        - name: key
          secret: {secretName: mitos-secret-key, defaultMode: 256}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mitos-controller
  namespace: "mitos"
  labels:
    app.kubernetes.io/name: mitos
    app.kubernetes.io/component: controller
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: mitos
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mitos
        app.kubernetes.io/component: controller
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      # A Service's environment variables, such as MITOS_GATEWAY_PORT, could be mistaken for the variables that set flags.
      enableServiceLinks: false
      serviceAccountName: mitos-controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: mitos
              app.kubernetes.io/component: controller
      containers:
        - name: controller
          image: "mitos-controller:ci"
          imagePullPolicy: IfNotPresent
          command:
            - mitos-controller
            - --metrics-addr=:9090
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: https, containerPort: 8443}
            - {name: http, containerPort: 8080}
            - {name: health, containerPort: 8081}
            - {name: metrics, containerPort: 9090}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          # This probe is lenient, since a restart cuts every stream that passes through the gateway.
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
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
  service: {name: mitos-gateway, namespace: "mitos", port: 443}
---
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
      expression: request.userInfo.username == 'system:serviceaccount:mitos:mitos-controller'
    # The controller may relabel or delete pods in its own namespace. That namespace admits privileged pods, so the policy
    # still applies to creating a pod there or changing its spec.
    - name: not-upkeep-of-its-own-pods
      expression: >-
        request.namespace != 'mitos' || request.operation == 'CREATE' ||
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
      expression: request.userInfo.username == 'system:serviceaccount:mitos:mitos-controller'
    - name: outside-its-namespace
      expression: request.namespace != 'mitos'
  validations:
    - message: the controller may write only Secrets named NAME-sandbox-token
      expression: object.metadata.name.endsWith('-sandbox-token')
    # Kubernetes would fill a Secret of this type with the token of any service account that the Secret names.
    - message: the controller may not ask for a service account's token
      expression: object.type != 'kubernetes.io/service-account-token'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: mitos-controller-pods
spec:
  policyName: mitos-controller-pods
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: mitos-controller-secrets
spec:
  policyName: mitos-controller-secrets
  validationActions: [Deny]
