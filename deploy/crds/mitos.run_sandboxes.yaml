---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: sandboxes.mitos.run
spec:
  group: mitos.run
  names:
    categories:
    - mitos
    kind: Sandbox
    listKind: SandboxList
    plural: sandboxes
    shortNames:
    - sb
    singular: sandbox
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.node
      name: Node
      type: string
    - jsonPath: .spec.source.poolRef.name
      name: Pool
      type: string
    - jsonPath: .status.parent
      name: Parent
      type: string
    - jsonPath: .status.isolation
      name: Isolation
      priority: 1
      type: string
    - jsonPath: .status.husk
      name: Husk
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Sandbox is one microVM.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: 'SandboxSpec says what a sandbox is created from. It cannot
              be edited: make later changes through the mitos API.'
            properties:
              allowSecretInheritance:
                description: AllowSecretInheritance gives the new sandbox the secrets
                  of the sandbox or checkpoint that it is created from.
                type: boolean
              env:
                items:
                  description: Variable is an environment variable.
                  properties:
                    name:
                      type: string
                    value:
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              idleTimeoutSeconds:
                description: IdleTimeoutSeconds applies onIdle once no request has
                  used the sandbox for this many seconds.
                format: int64
                maximum: 31536000
                minimum: 1
                type: integer
              network:
                description: Network adds rules to the template's allowlist.
                properties:
                  allow:
                    items:
                      type: string
                    type: array
                required:
                - allow
                type: object
              onIdle:
                description: OnIdle is what happens to an idle sandbox. The default
                  is pause.
                enum:
                - pause
                - terminate
                type: string
              onLoss:
                description: |-
                  OnLoss is what happens when the VM is lost. With Fail, the default, the sandbox stays Lost. With Repend, it gets a new VM
                  from the pool, with the files of the workspace's head. The lost VM's workspace is committed first, unless its node is lost too.
                enum:
                - Fail
                - Repend
                type: string
              outputs:
                description: Outputs say what the workspace's commits include, and
                  where they are pushed.
                items:
                  description: Output limits a commit to a path, records the commit's
                    diff, or pushes the commit to git.
                  minProperties: 1
                  properties:
                    diff:
                      type: boolean
                    git:
                      description: GitOutput pushes a revision's files as a git commit.
                        The node does the push, not the guest.
                      properties:
                        base:
                          description: Base is the branch to start from if the branch
                            does not exist yet.
                          type: string
                        branch:
                          description: Branch may contain {sandbox}, {workspace} and
                            {revision}. The default is mitos/{sandbox}.
                          type: string
                        passwordRef:
                          description: KeyReference names one value of a Secret.
                          properties:
                            key:
                              type: string
                            name:
                              maxLength: 253
                              pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                              type: string
                          required:
                          - key
                          - name
                          type: object
                        remote:
                          pattern: ^https?://
                          type: string
                        username:
                          type: string
                      required:
                      - remote
                      type: object
                    path:
                      type: string
                  type: object
                maxItems: 256
                type: array
              replicas:
                description: |-
                  Replicas is the number of forks to take at the same instant, counting this sandbox. The others are named NAME-1, NAME-2 and
                  so on, and this sandbox owns them.
                format: int32
                maximum: 256
                minimum: 1
                type: integer
              secrets:
                items:
                  description: Secret is an environment variable whose value is read
                    from a Kubernetes Secret when the sandbox is claimed.
                  properties:
                    hosts:
                      description: Hosts, if set, keeps the value out of the guest.
                        The egress proxy puts it into the headers of HTTPS requests
                        to these hosts.
                      items:
                        type: string
                      type: array
                    name:
                      pattern: ^[A-Za-z_][A-Za-z0-9_]{0,127}$
                      type: string
                    secretRef:
                      description: KeyReference names one value of a Secret.
                      properties:
                        key:
                          type: string
                        name:
                          maxLength: 253
                          pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                          type: string
                      required:
                      - key
                      - name
                      type: object
                  required:
                  - name
                  - secretRef
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              source:
                description: Source says what a sandbox is created from. Set exactly
                  one field.
                maxProperties: 1
                minProperties: 1
                properties:
                  fromCheckpoint:
                    description: FromCheckpoint names a checkpoint to restore. Give
                      the checkpoint's ID as the name.
                    properties:
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  fromSandbox:
                    description: FromSandbox names a running sandbox to fork.
                    properties:
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  poolRef:
                    description: Reference names an object of the same namespace.
                    properties:
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  templateRef:
                    description: Reference names an object of the same namespace.
                    properties:
                      name:
                        maxLength: 253
                        pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                type: object
              ttlSeconds:
                description: TTLSeconds terminates the sandbox this many seconds after
                  it became ready.
                format: int64
                maximum: 31536000
                minimum: 1
                type: integer
              ttlSecondsAfterFinished:
                description: TTLSecondsAfterFinished deletes the object this many
                  seconds after its VM has ended. A lost sandbox is kept for at least
                  ten minutes.
                format: int32
                minimum: 0
                type: integer
              workspaceRef:
                description: WorkspaceRef names a Workspace whose files fill /workspace.
                  Changes there are committed when the sandbox ends.
                properties:
                  name:
                    maxLength: 253
                    pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
            required:
            - source
            type: object
            x-kubernetes-validations:
            - message: a sandbox's spec cannot change; create another
              rule: self == oldSelf
            - message: replicas applies only to source.fromSandbox
              rule: '!has(self.replicas) || has(self.source.fromSandbox)'
            - message: a fork has its parent's env, secrets, workspace, outputs, network
                and idle timeout
              rule: '!has(self.source.fromSandbox) || !(has(self.env) || has(self.secrets)
                || has(self.workspaceRef) || has(self.outputs) || has(self.network)
                || has(self.idleTimeoutSeconds))'
            - message: 'onLoss: Repend needs source.poolRef'
              rule: '!has(self.onLoss) || self.onLoss != ''Repend'' || has(self.source.poolRef)'
          status:
            description: SandboxStatus says where a sandbox runs, and what state it
              is in.
            properties:
              conditions:
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expiresAt:
                format: date-time
                type: string
              finishedAt:
                format: date-time
                type: string
              husk:
                description: Husk names the pod that the VM runs in.
                type: string
              id:
                description: ID is the sandbox's ID in the mitos API.
                type: string
              isolation:
                type: string
              movedBytes:
                description: MovedBytes is the compressed bytes that the node fetched,
                  if this is a fork of a sandbox on another node.
                format: int64
                type: integer
              node:
                type: string
              parent:
                description: Parent names the sandbox that this sandbox was forked
                  from.
                type: string
              phase:
                description: Phase is Pending, Ready, Paused, Lost or Terminated.
                type: string
              repends:
                description: Repends counts the VMs that were lost and replaced.
                format: int32
                type: integer
              revision:
                description: Revision is the workspace revision that the sandbox's
                  next commit builds on.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name must be a DNS label of at most 63 characters
          rule: self.metadata.name.matches('^[a-z0-9-]{1,63}$')
    served: true
    storage: true
    subresources:
      status: {}
