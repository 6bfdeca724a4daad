---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: sandboxtemplates.mitos.run
spec:
  group: mitos.run
  names:
    categories:
    - mitos
    kind: SandboxTemplate
    listKind: SandboxTemplateList
    plural: sandboxtemplates
    shortNames:
    - sbt
    singular: sandboxtemplate
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.image
      name: Image
      type: string
    - jsonPath: .status.nodes
      name: Nodes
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
        description: SandboxTemplate describes the snapshot that sandboxes start from.
          It is built once, on one node, and copied to the nodes that need it.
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
            description: SandboxTemplateSpec says how to make a snapshot.
            properties:
              buildArgs:
                additionalProperties:
                  type: string
                type: object
              buildSteps:
                items:
                  description: BuildStep is one instruction of a build. Set exactly
                    one field.
                  maxProperties: 1
                  minProperties: 1
                  properties:
                    copy:
                      description: CopyStep copies from the context, as a Dockerfile's
                        COPY does.
                      properties:
                        dest:
                          type: string
                        src:
                          type: string
                      required:
                      - dest
                      - src
                      type: object
                    env:
                      additionalProperties:
                        type: string
                      type: object
                    run:
                      type: string
                    user:
                      type: string
                    workdir:
                      type: string
                  type: object
                maxItems: 1000
                type: array
              compose:
                description: Compose is a stack that is brought up after the build
                  steps, and so is already running in every sandbox.
                properties:
                  files:
                    description: Files are paths in the template, which may be relative
                      to its working directory. Later files override earlier files.
                    items:
                      type: string
                    minItems: 1
                    type: array
                  services:
                    description: Services lists the services to start, with their
                      dependencies. If it is left out, all services start.
                    items:
                      type: string
                    type: array
                required:
                - files
                type: object
              context:
                description: Context is the digest of the uploaded files that steps
                  copy from.
                type: string
              dockerfile:
                description: Dockerfile is the text of a Dockerfile.
                type: string
              image:
                description: Image is a built-in pack, a template, an OCI reference,
                  or a file in the folder that forkd's --image-dir names.
                type: string
              imagePullSecrets:
                description: ImagePullSecrets name Secrets of the type kubernetes.io/dockerconfigjson.
                items:
                  description: Reference names an object of the same namespace.
                  properties:
                    name:
                      maxLength: 253
                      pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  type: object
                type: array
              init:
                description: Init holds shell lines that run after the build steps.
                  Processes that they leave running are part of the snapshot.
                items:
                  type: string
                type: array
              isolation:
                description: Isolation, if set to hardware, forbids emulation even
                  where a pool allows it.
                enum:
                - hardware
                - emulated
                type: string
              namedContexts:
                additionalProperties:
                  type: string
                description: NamedContexts holds further sources that the Dockerfile
                  names in FROM or --from. Each is the digest of an upload, or docker-image://IMAGE.
                type: object
              network:
                description: TemplateNetwork holds the allowlists of a template's
                  sandboxes and of its build steps.
                properties:
                  allow:
                    items:
                      type: string
                    type: array
                  buildAllow:
                    description: BuildAllow is the allowlist of the build steps. If
                      it is left out, they may reach every public address.
                    items:
                      type: string
                    type: array
                type: object
              ready:
                description: Ready is a shell line that succeeds once the start command
                  is ready. The snapshot waits for it.
                type: string
              resources:
                description: Resources is the size of a guest, in quantities such
                  as 2 or 512Mi.
                properties:
                  cpu:
                    anyOf:
                    - type: integer
                    - type: string
                    x-kubernetes-int-or-string: true
                  disk:
                    anyOf:
                    - type: integer
                    - type: string
                    x-kubernetes-int-or-string: true
                  memory:
                    anyOf:
                    - type: integer
                    - type: string
                    x-kubernetes-int-or-string: true
                type: object
              start:
                description: Start is a shell line that is started before the snapshot,
                  and so is already running in every sandbox.
                type: string
              target:
                description: Target is the Dockerfile's stage to build. The default
                  is the last stage.
                type: string
              volumes:
                items:
                  description: Volume is a folder with a size and a fork policy of
                    its own.
                  properties:
                    forkPolicy:
                      description: ForkPolicy says what a fork's children get of the
                        volume. The default is Snapshot.
                      enum:
                      - Snapshot
                      - Clone
                      - Fresh
                      - Share
                      type: string
                    mountPath:
                      description: MountPath is where the volume is mounted. The default
                        is /NAME.
                      type: string
                    name:
                      type: string
                    size:
                      anyOf:
                      - type: integer
                      - type: string
                      x-kubernetes-int-or-string: true
                  required:
                  - name
                  type: object
                type: array
              wholeContext:
                description: WholeContext says that the uploads hold their whole folders,
                  which a base's ONBUILD triggers need if they read a context.
                type: boolean
            type: object
            x-kubernetes-validations:
            - message: set exactly one of image and dockerfile
              rule: (has(self.image) && size(self.image) > 0) != has(self.dockerfile)
          status:
            description: SandboxTemplateStatus says where the snapshot is.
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
              edition:
                description: Edition is the ID of the build that new sandboxes start
                  from. After a failed build, it is still the ID of the previous build.
                type: string
              movedBytes:
                description: MovedBytes is the compressed bytes that the latest copy
                  to another node fetched.
                format: int64
                type: integer
              nodes:
                description: Nodes lists the nodes that have the current build.
                items:
                  type: string
                type: array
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
