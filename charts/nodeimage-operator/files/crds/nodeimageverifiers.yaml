apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: nodeimageverifiers.nodeimage.dev
spec:
  group: nodeimage.dev
  names:
    categories:
    - nodeimage-all
    kind: NodeImageVerifier
    plural: nodeimageverifiers
    shortNames:
    - niv
    singular: nodeimageverifier
  scope: Cluster
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Keeps one of Trustee's reference values in step with the images that machines
          run.
        properties:
          spec:
            description: >-
              Where Trustee's reference values are, and which images it allows beside those
              of its pools.
            properties:
              minimumIntent:
                description: "For nodeImageRefs: the least restrictive intent that is approved. If absent, the repository's first."
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              nodeImageRefs:
                description: NodeImages whose results are allowed without a pool.
                items:
                  description: Names another object.
                  properties:
                    name:
                      description: The object's name.
                      maxLength: 253
                      minLength: 1
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 64
                type: array
              releasedPools:
                description: Pools that are gone for good, so that their images need not stay allowed.
                items:
                  description: Names another object.
                  properties:
                    name:
                      description: The object's name.
                      maxLength: 253
                      minLength: 1
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
              repositoryRef:
                description: "For nodeImageRefs: results from any other repository are refused. If absent, the one named default."
                nullable: true
                properties:
                  name:
                    description: The object's name.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - name
                type: object
              trustee:
                description: The installation of Trustee.
                properties:
                  configMap:
                    description: The ConfigMap that holds its reference values.
                    maxLength: 253
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  deployment:
                    description: A change counts once this Deployment has rolled out with it.
                    maxLength: 253
                    nullable: true
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  name:
                    description: The one reference value that the operator writes. If absent, nodeimage.
                    maxLength: 48
                    nullable: true
                    pattern: ^\s*[A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?\s*$
                    type: string
                  namespace:
                    description: The namespace that it runs in.
                    maxLength: 63
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  settle:
                    description: Without a deployment, a change counts after this long. If absent, 2m.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 1h or 3d
                      rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                required:
                - configMap
                - namespace
                type: object
            required:
            - trustee
            type: object
          status:
            description: What the reference value allows.
            nullable: true
            properties:
              allowed:
                description: An entry for each set of registers in the reference value.
                items:
                  description: An image that Trustee accepts.
                  properties:
                    attestationVariant:
                      description: The kind of evidence that it is accepted for.
                      type: string
                    image:
                      description: Its long name.
                      type: string
                    nodeImages:
                      description: The entries of nodeImageRefs that it is allowed for.
                      items:
                        type: string
                      type: array
                    pools:
                      description: The pools that it is allowed for.
                      items:
                        type: string
                      type: array
                    signer:
                      description: >-
                        The signer whose removal from the repository would take it away. Absent if it
                        is unsigned.
                      nullable: true
                      type: string
                    version:
                      description: Its version.
                      type: string
                  required:
                  - attestationVariant
                  - image
                  - version
                  type: object
                type: array
              conditions:
                default: []
                description: Ready, with Reconciling or Stalled, MachinesAllowed and PoolsPresent.
                items:
                  description: One aspect of an object's state.
                  properties:
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                    message:
                      description: The same for people.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this is about.
                      format: int64
                      type: integer
                    reason:
                      description: One word that says why.
                      type: string
                    status:
                      description: True, False or Unknown.
                      type: string
                    type:
                      description: >-
                        Ready, Fresh, Reconciling, Stalled, Deployed, Maintained, OutputWritten,
                        ImagesApproved, MachinesAllowed or PoolsPresent.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              lastHandledReconcileAt:
                description: >-
                  The last value of the annotation nodeimage.dev/reconcile-requested-at that was
                  acted on.
                nullable: true
                type: string
              missingPools:
                description: >-
                  Pools that were deleted or no longer name this verifier. Their images stay
                  until spec.releasedPools names them.
                items:
                  type: string
                type: array
              observedGeneration:
                default: -1
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              repairs:
                description: >-
                  How often the operator has lately had to undo another party's change of the
                  value.
                nullable: true
                properties:
                  time:
                    description: When the last was made.
                    format: date-time
                    type: string
                  times:
                    description: Their number.
                    format: int64
                    type: integer
                required:
                - time
                - times
                type: object
              written:
                description: The present revision of the reference value.
                nullable: true
                properties:
                  inEffect:
                    description: Whether Trustee has begun to run with it.
                    type: boolean
                  resourceVersion:
                    description: The first version of the ConfigMap in which it was seen.
                    type: string
                  revision:
                    description: It grows by one with each write.
                    format: int64
                    type: integer
                  time:
                    description: When it was first seen.
                    format: date-time
                    type: string
                required:
                - inEffect
                - resourceVersion
                - revision
                - time
                type: object
            type: object
            default:
              observedGeneration: -1
              conditions:
              - type: Ready
                status: Unknown
                reason: AwaitingOperator
                message: >-
                  no operator has seen this verifier yet. It needs one that runs with
                  --verifier-namespaces, which is the chart's verifiers.namespaces
                observedGeneration: -1
                lastTransitionTime: "1970-01-01T00:00:00Z"
        required:
        - spec
        title: NodeImageVerifier
        type: object
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: ConfigMap
      type: string
      jsonPath: .spec.trustee.configMap
    - name: Revision
      type: integer
      jsonPath: .status.written.revision
    - name: In-effect
      type: boolean
      jsonPath: .status.written.inEffect
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
