---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: workspacerevisions.mitos.run
spec:
  group: mitos.run
  names:
    categories:
    - mitos
    kind: WorkspaceRevision
    listKind: WorkspaceRevisionList
    plural: workspacerevisions
    shortNames:
    - wsr
    singular: workspacerevision
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.workspaceRef.name
      name: Workspace
      type: string
    - jsonPath: .spec.parent
      name: Parent
      type: string
    - jsonPath: .spec.lineage
      name: Lineage
      type: string
    - jsonPath: .spec.files
      name: Files
      type: integer
    - jsonPath: .spec.committedAt
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: WorkspaceRevision describes a workspace's files at one time.
          The controller makes it, and its Workspace owns it.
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
            description: WorkspaceRevisionSpec describes one commit.
            properties:
              committedAt:
                format: date-time
                type: string
              files:
                format: int64
                type: integer
              lineage:
                description: Lineage is root, fromClaim:SANDBOX or fromWorkspaceRevision:REVISION.
                type: string
              message:
                type: string
              parent:
                type: string
              sizeBytes:
                format: int64
                type: integer
              workspaceRef:
                description: Reference names an object of the same namespace.
                properties:
                  name:
                    maxLength: 253
                    pattern: ^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
            required:
            - committedAt
            - files
            - lineage
            - sizeBytes
            - workspaceRef
            type: object
            x-kubernetes-validations:
            - message: a revision cannot change
              rule: self == oldSelf
        required:
        - spec
        type: object
    selectableFields:
    - jsonPath: .spec.workspaceRef.name
    served: true
    storage: true
    subresources: {}
