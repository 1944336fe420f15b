apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: nodeimagepools.nodeimage.dev
spec:
  group: nodeimage.dev
  names:
    categories:
    - nodeimage-all
    kind: NodeImagePool
    plural: nodeimagepools
    shortNames:
    - nip
    singular: nodeimagepool
  scope: Cluster
  versions:
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Shows which images a pool of Karpenter or Cluster API runs, and can point it at
          a NodeImage's result.
        properties:
          spec:
            description: Which machines are meant, and which image they should run.
            properties:
              after:
                description: Apply waits until another pool's machines have run the version for a while.
                nullable: true
                properties:
                  poolRef:
                    description: The NodeImagePool that gets each version first.
                    properties:
                      name:
                        description: The object's name.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                  soak:
                    description: >-
                      How long all of its machines must have been Ready on the version, such as 24h.
                      If absent, no time.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 1h or 3d
                      rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                required:
                - poolRef
                type: object
              allowDebug:
                description: Approves debug and console images.
                nullable: true
                type: boolean
              clusterAPI:
                description: The machines of a MachineDeployment or a KubeadmControlPlane.
                nullable: true
                properties:
                  kubeadmControlPlane:
                    description: The name of a KubeadmControlPlane.
                    maxLength: 63
                    nullable: true
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  machineDeployment:
                    description: The name of a MachineDeployment.
                    maxLength: 63
                    nullable: true
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  namespace:
                    description: The namespace of the pool's objects.
                    maxLength: 63
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                required:
                - namespace
                type: object
                x-kubernetes-validations:
                - message: set exactly one of machineDeployment and kubeadmControlPlane
                  rule: has(self.machineDeployment) != has(self.kubeadmControlPlane)
              karpenter:
                description: The machines of a node class of Karpenter on AWS.
                nullable: true
                properties:
                  nodeClass:
                    description: The name of the EC2NodeClass.
                    maxLength: 253
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                required:
                - nodeClass
                type: object
              minimumIntent:
                description: >-
                  The least restrictive intent that is approved. If absent, the repository's
                  first.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              mode:
                description: What the operator does with a pool.
                enum:
                - Observe
                - Apply
                nullable: true
                type: string
              nodeImageRef:
                description: The NodeImage that the machines should run.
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
                  The pool is Stalled once no further machine has become Ready on the image for
                  this long, such as 2h. Nothing is undone.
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
                description: Apply writes nothing.
                nullable: true
                type: boolean
              verifierRefs:
                description: >-
                  The NodeImageVerifiers that allow the pool's images. Apply changes the image
                  only once each allows the new one.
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
                maxItems: 8
                type: array
              windows:
                description: >-
                  Apply changes the pool's image only inside one of these. With none, it may at
                  any time.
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
            x-kubernetes-validations:
            - message: set exactly one of karpenter and clusterAPI
              rule: has(self.karpenter) != has(self.clusterAPI)
          status:
            description: What the machines run.
            nullable: true
            properties:
              applied:
                description: The operator's changes of the pool to the wanted image.
                nullable: true
                properties:
                  generation:
                    description: The generation of the spec that it was done for.
                    format: int64
                    type: integer
                  reference:
                    description: The image.
                    type: string
                  times:
                    description: The number of times.
                    format: int64
                    type: integer
                required:
                - generation
                - reference
                - times
                type: object
              conditions:
                default: []
                description: Ready, with Reconciling or Stalled, and ImagesApproved.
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
              images:
                description: Each reference that a machine runs or may still boot.
                items:
                  description: One image of a pool.
                  properties:
                    bootable:
                      description: Whether a further machine may boot it.
                      type: boolean
                    image:
                      description: >-
                        Its long name, if a lookup table lists the reference. That does not mean that
                        it is approved.
                      nullable: true
                      type: string
                    machines:
                      description: How many machines run it.
                      format: int64
                      type: integer
                    message:
                      description: The same for people.
                      nullable: true
                      type: string
                    reason:
                      description: Why it is not approved, or not judged yet.
                      nullable: true
                      type: string
                    reference:
                      description: The cloud's reference, or how the pool names an image that has none.
                      type: string
                    version:
                      description: Its version, if it is an approved image.
                      nullable: true
                      type: string
                  required:
                  - bootable
                  - machines
                  - reference
                  type: object
                type: array
              lastHandledReconcileAt:
                description: >-
                  The last value of the annotation nodeimage.dev/reconcile-requested-at that was
                  acted on.
                nullable: true
                type: string
              lastProgress:
                description: >-
                  When a machine last became Ready on the image. It is present while machines are
                  replaced under a progressDeadline.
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
              machines:
                description: All machines, with those that are still launching.
                format: int64
                nullable: true
                type: integer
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
              offered:
                description: >-
                  What the pool launches new machines from. One that began to launch before this
                  changed may boot an earlier image.
                nullable: true
                properties:
                  references:
                    description: Their references.
                    items:
                      type: string
                    type: array
                  time:
                    description: When the operator first saw that it is these.
                    format: date-time
                    type: string
                required:
                - references
                - time
                type: object
              soaking:
                description: >-
                  Since when all machines have been Ready on the wanted image. A later stage's
                  soak counts from this.
                nullable: true
                properties:
                  reference:
                    description: The image that the machines run.
                    type: string
                  time:
                    description: When the last of them was seen to be Ready on it.
                    format: date-time
                    type: string
                required:
                - reference
                - time
                type: object
              updatedMachines:
                description: Machines that run the wanted image.
                format: int64
                nullable: true
                type: integer
              wanted:
                description: The NodeImage's result, if it is approved.
                nullable: true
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
            type: object
            default:
              observedGeneration: -1
              conditions:
              - type: Ready
                status: Unknown
                reason: AwaitingOperator
                message: >-
                  no operator has seen this pool yet. It needs one that runs with --karpenter or
                  --cluster-api-namespaces, which are the chart's pools.karpenter and
                  pools.clusterAPI.namespaces
                observedGeneration: -1
                lastTransitionTime: "1970-01-01T00:00:00Z"
        required:
        - spec
        title: NodeImagePool
        type: object
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Image
      type: string
      jsonPath: .spec.nodeImageRef.name
    - name: Version
      type: string
      jsonPath: .status.wanted.version
    - name: Updated
      type: integer
      jsonPath: .status.updatedMachines
    - name: Machines
      type: integer
      jsonPath: .status.machines
    - name: Approved
      type: string
      jsonPath: .status.conditions[?(@.type=="ImagesApproved")].status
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
