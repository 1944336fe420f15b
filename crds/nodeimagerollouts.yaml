apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: nodeimagerollouts.nodeimage.dev
spec:
  group: nodeimage.dev
  names:
    categories:
    - nodeimage-all
    kind: NodeImageRollout
    plural: nodeimagerollouts
    shortNames:
    - niro
    singular: nodeimagerollout
  scope: Cluster
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Upgrades the cluster's nodes to a NodeImage's result. It needs an operator run
          with --rollout.
        properties:
          spec:
            description: Which image the cluster is upgraded to, and within which bounds.
            properties:
              allow:
                description: The largest step that a rollout takes.
                enum:
                - Patch
                - Minor
                nullable: true
                type: string
              allowDebug:
                description: Allows debug and console images.
                nullable: true
                type: boolean
              force:
                description: >-
                  Lifts the rules on versions, drift and waiting for this one step, such as a
                  rollback. It works once.
                nullable: true
                properties:
                  from:
                    description: The version in the cluster's NodeVersion.
                    pattern: ^\s*[vV]?[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?\s*$
                    type: string
                  to:
                    description: The NodeImage's version.
                    pattern: ^\s*[vV]?[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?\s*$
                    type: string
                required:
                - from
                - to
                type: object
              keepRegisters:
                description: >-
                  Registers that the cluster enforces, that the signed file lacks, and that are
                  meant to stay.
                items:
                  format: int64
                  maximum: 999999999.0
                  minimum: 0.0
                  type: integer
                maxItems: 64
                type: array
              minimumIntent:
                description: >-
                  The least restrictive intent that is rolled out. If absent, the repository's
                  first.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              nodeImageRef:
                description: The NodeImage to follow.
                properties:
                  name:
                    description: The object's name.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - name
                type: object
              progressDeadline:
                description: >-
                  The rollout is Stalled once no further node has got the image for this long,
                  such as 2h. Nothing is undone.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              repositoryRef:
                description: Results from any other repository are refused. If absent, the one named default.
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
              suspend:
                description: Plans, but writes nothing.
                nullable: true
                type: boolean
              windows:
                description: A step begins only inside one of these. With none, it may begin at any time.
                items:
                  description: A time of the week in which a step may begin.
                  properties:
                    days:
                      description: The days on which it opens, such as Sat or Saturday. If absent, every day.
                      items:
                        maxLength: 16
                        type: string
                        x-kubernetes-validations:
                        - message: must be a day such as Sat or Saturday
                          rule: >-
                            self.trim().matches('(?i)^(mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day)$')
                      maxItems: 7
                      minItems: 1
                      nullable: true
                      type: array
                    endTime:
                      description: >-
                        When it closes, such as "04:00" or "24:00". A time before startTime is on the
                        next day.
                      pattern: ^\s*(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)\s*$
                      type: string
                    startTime:
                      description: When it opens, such as "22:00".
                      pattern: ^\s*([01]?[0-9]|2[0-3]):[0-5][0-9]\s*$
                      type: string
                    timeZone:
                      description: >-
                        The IANA name of the zone that the days and times are in, such as
                        Europe/Berlin. If absent, UTC.
                      maxLength: 64
                      minLength: 1
                      nullable: true
                      type: string
                  required:
                  - endTime
                  - startTime
                  type: object
                maxItems: 32
                type: array
            required:
            - nodeImageRef
            type: object
          status:
            description: The plan and its progress.
            nullable: true
            properties:
              conditions:
                default: []
                description: Ready, with Reconciling or Stalled.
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
              forceRemovedIn:
                description: >-
                  The last generation whose spec no longer had the force that a step used up. A
                  force that is set after that works again.
                format: int64
                nullable: true
                type: integer
              lastHandledReconcileAt:
                description: >-
                  The last value of the annotation nodeimage.dev/reconcile-requested-at that was
                  acted on.
                nullable: true
                type: string
              lastProgress:
                description: >-
                  When a node last got the image. It is present while nodes are replaced under a
                  progressDeadline.
                nullable: true
                properties:
                  image:
                    description: The image that the nodes are being moved to.
                    properties:
                      reference:
                        description: The cloud's reference for it.
                        type: string
                      version:
                        description: The image's version.
                        type: string
                    required:
                    - reference
                    - version
                    type: object
                  time:
                    description: When the upgrade was first seen, or a further node last got the image.
                    format: date-time
                    type: string
                  upToDate:
                    description: Nodes that run it.
                    format: int64
                    type: integer
                required:
                - image
                - time
                - upToDate
                type: object
              nextWindow:
                description: When the next of the windows opens.
                format: date-time
                nullable: true
                type: string
              observedGeneration:
                default: -1
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              observedImageGeneration:
                description: The generation of the NodeImage that this status is about.
                format: int64
                nullable: true
                type: integer
              plan:
                description: The step that is next, or that the nodes are taking or last took.
                nullable: true
                properties:
                  from:
                    description: The image before.
                    properties:
                      reference:
                        description: The cloud's reference for it.
                        type: string
                      version:
                        description: The image's version.
                        type: string
                    required:
                    - reference
                    - version
                    type: object
                  noLongerEnforced:
                    description: Registers that are enforced before the step and only warned of after it.
                    items:
                      format: int64
                      type: integer
                    type: array
                  registers:
                    description: The registers that change.
                    items:
                      description: A register that differs.
                      properties:
                        from:
                          description: Its value before, if it had one.
                          nullable: true
                          properties:
                            expected:
                              description: The value, as lower-case hex.
                              type: string
                            warnOnly:
                              default: false
                              description: Whether a node with another value may join all the same.
                              type: boolean
                          required:
                          - expected
                          type: object
                        index:
                          description: The register's index.
                          format: int64
                          type: integer
                        to:
                          description: Its value after, if it has one.
                          nullable: true
                          properties:
                            expected:
                              description: The value, as lower-case hex.
                              type: string
                            warnOnly:
                              default: false
                              description: Whether a node with another value may join all the same.
                              type: boolean
                          required:
                          - expected
                          type: object
                      required:
                      - index
                      type: object
                    type: array
                  to:
                    description: The image after.
                    properties:
                      reference:
                        description: The cloud's reference for it.
                        type: string
                      version:
                        description: The image's version.
                        type: string
                    required:
                    - reference
                    - version
                    type: object
                required:
                - from
                - to
                type: object
              progress:
                description: How many nodes run the image, once the step is written.
                nullable: true
                properties:
                  total:
                    description: All nodes.
                    format: int64
                    type: integer
                  upToDate:
                    description: Nodes that run the image.
                    format: int64
                    type: integer
                required:
                - total
                - upToDate
                type: object
            type: object
            default:
              observedGeneration: -1
              conditions:
              - type: Ready
                status: Unknown
                reason: AwaitingOperator
                message: >-
                  no operator has seen this rollout yet. It needs one that runs with --rollout,
                  which is the chart's rollout.enabled
                observedGeneration: -1
                lastTransitionTime: "1970-01-01T00:00:00Z"
        required:
        - spec
        title: NodeImageRollout
        type: object
        x-kubernetes-validations:
        - message: the only name allowed is cluster
          rule: self.metadata.name == 'cluster'
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Image
      type: string
      jsonPath: .spec.nodeImageRef.name
    - name: From
      type: string
      jsonPath: .status.plan.from.version
    - name: To
      type: string
      jsonPath: .status.plan.to.version
    - name: Up-to-date
      type: integer
      jsonPath: .status.progress.upToDate
    - name: Nodes
      type: integer
      jsonPath: .status.progress.total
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
