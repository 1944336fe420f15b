# Made by charts/generate from charts/nodeimage-operator. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  labels:
    app.kubernetes.io/instance: nodeimage
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/version: 0.2.0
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
  - additionalPrinterColumns:
    - jsonPath: .spec.nodeImageRef.name
      name: Image
      type: string
    - jsonPath: .status.wanted.version
      name: Version
      type: string
    - jsonPath: .status.updatedMachines
      name: Updated
      type: integer
    - jsonPath: .status.machines
      name: Machines
      type: integer
    - jsonPath: .status.conditions[?(@.type=="ImagesApproved")].status
      name: Approved
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Shows which images a pool of Karpenter or Cluster API runs, and
          can point it at a NodeImage's result.
        properties:
          spec:
            description: Which machines are meant, and which image they should run.
            properties:
              after:
                description: Apply waits until another pool's machines have run the
                  version for a while.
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
                    description: How long all of its machines must have been Ready
                      on the version, such as 24h. If absent, no time.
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
                description: The least restrictive intent that is approved. If absent,
                  the repository's first.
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
                description: The pool is Stalled once no further machine has become
                  Ready on the image for this long, such as 2h. Nothing is undone.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              repositoryRef:
                description: Results from any other repository are refused. If absent,
                  the one named default.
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
                description: The NodeImageVerifiers that allow the pool's images.
                  Apply changes the image only once each allows the new one.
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
                description: Apply changes the pool's image only inside one of these.
                  With none, it may at any time.
                items:
                  description: A time of the week in which a step may begin.
                  properties:
                    days:
                      description: The days on which it opens, such as Sat or Saturday.
                        If absent, every day.
                      items:
                        maxLength: 16
                        type: string
                        x-kubernetes-validations:
                        - message: must be a day such as Sat or Saturday
                          rule: self.trim().matches('(?i)^(mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day)$')
                      maxItems: 7
                      minItems: 1
                      nullable: true
                      type: array
                    endTime:
                      description: When it closes, such as "04:00" or "24:00". A time
                        before startTime is on the next day.
                      pattern: ^\s*(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)\s*$
                      type: string
                    startTime:
                      description: When it opens, such as "22:00".
                      pattern: ^\s*([01]?[0-9]|2[0-3]):[0-5][0-9]\s*$
                      type: string
                    timeZone:
                      description: The IANA name of the zone that the days and times
                        are in, such as Europe/Berlin. If absent, UTC.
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
            default:
              conditions:
              - lastTransitionTime: "1970-01-01T00:00:00Z"
                message: no operator has seen this pool yet. It needs one that runs
                  with --karpenter or --cluster-api-namespaces, which are the chart's
                  pools.karpenter and pools.clusterAPI.namespaces
                observedGeneration: -1
                reason: AwaitingOperator
                status: Unknown
                type: Ready
              observedGeneration: -1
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
                      description: Ready, Fresh, Reconciling, Stalled, Deployed, Maintained,
                        OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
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
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              images:
                description: Each reference that a machine runs or may still boot.
                items:
                  description: One image of a pool.
                  properties:
                    bootable:
                      description: Whether a further machine may boot it.
                      type: boolean
                    image:
                      description: Its long name, if a lookup table lists the reference.
                        That does not mean that it is approved.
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
                      description: The cloud's reference, or how the pool names an
                        image that has none.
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
                description: The last value of the annotation nodeimage.dev/reconcile-requested-at
                  that was acted on.
                nullable: true
                type: string
              lastProgress:
                description: When a machine last became Ready on the image. It is
                  present while machines are replaced under a progressDeadline.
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
                    description: When the upgrade was first seen, or a further node
                      last got the image.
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
                description: What the pool launches new machines from. One that began
                  to launch before this changed may boot an earlier image.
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
                description: Since when all machines have been Ready on the wanted
                  image. A later stage's soak counts from this.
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
        required:
        - spec
        title: NodeImagePool
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  labels:
    app.kubernetes.io/instance: nodeimage
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/version: 0.2.0
  name: nodeimagerepositories.nodeimage.dev
spec:
  group: nodeimage.dev
  names:
    categories:
    - nodeimage-all
    kind: NodeImageRepository
    plural: nodeimagerepositories
    shortNames:
    - nirepo
    singular: nodeimagerepository
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.url
      name: URL
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A server that holds node images, and the keys that are trusted
          to sign them.
        properties:
          spec:
            description: Where images come from, and whose signatures count.
            properties:
              allowUnsignedOutputs:
                description: Lets a NodeImage's output hold a reference that no signature
                  covers.
                nullable: true
                type: boolean
              certSecretRef:
                description: A Secret with ca.crt, or tls.crt and tls.key, or all
                  three.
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
              defaultSigningIntent:
                description: The intent of images that name none. If absent, the first.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              endpoint:
                description: The server of an s3:// url. If absent, AWS.
                maxLength: 2048
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be an http(s) URL without credentials, query or fragment
                  rule: self.trim().matches('(?i)^https?://[^/@?#]+(/[^?#]*)?$')
              insecure:
                description: Allows plain HTTP, which only loopback gets without it.
                nullable: true
                type: boolean
              lookupTableKeys:
                description: If any are given, every lookup table must be signed by
                  one. They cannot sign measurements.
                items:
                  description: 'A signer: exactly one of pem, secretRef and identity.'
                  properties:
                    identity:
                      description: A keyless signer, as Sigstore certifies it.
                      nullable: true
                      properties:
                        issuer:
                          description: The OIDC issuer, exactly.
                          nullable: true
                          type: string
                        issuerPattern:
                          description: A regular expression that must match the whole
                            issuer.
                          nullable: true
                          type: string
                        subject:
                          description: 'The certificate''s subject, exactly: a workflow''s
                            URL or an email address.'
                          nullable: true
                          type: string
                        subjectPattern:
                          description: A regular expression that must match the whole
                            subject.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of issuer and issuerPattern
                        rule: has(self.issuer) != has(self.issuerPattern)
                      - message: set exactly one of subject and subjectPattern
                        rule: has(self.subject) != has(self.subjectPattern)
                    pem:
                      description: 'A public key in PEM: ECDSA, RSA or Ed25519.'
                      maxLength: 16384
                      minLength: 1
                      nullable: true
                      type: string
                    secretRef:
                      description: A Secret that holds such a key. The key defaults
                        to cosign.pub.
                      nullable: true
                      properties:
                        key:
                          description: The key in its data.
                          maxLength: 253
                          minLength: 1
                          nullable: true
                          type: string
                        name:
                          description: The object's name.
                          maxLength: 253
                          minLength: 1
                          type: string
                      required:
                      - name
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of pem, secretRef and identity
                    rule: '[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given,
                      given)'
                maxItems: 32
                type: array
              preset:
                description: A built-in repository.
                enum:
                - Constellation
                nullable: true
                type: string
              region:
                description: The bucket's region. If absent, the operator's AWS_REGION,
                  else us-east-1.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              revokedImages:
                description: Images that must not be used, whoever signed them.
                items:
                  description: An image that must not be used.
                  properties:
                    image:
                      description: Its name, such as v2.24.1. An OCI image has the
                        name that its measurements are signed with.
                      maxLength: 1024
                      type: string
                    reason:
                      description: Why it is revoked. Statuses and events repeat this.
                      maxLength: 1024
                      nullable: true
                      type: string
                  required:
                  - image
                  type: object
                maxItems: 1024
                type: array
              secretRef:
                description: A Secret with username and password, bearerToken, or
                  .dockerconfigjson. For a bucket, with accesskey and secretkey.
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
              signingIntents:
                description: Named sets of signers, the most restrictive first.
                items:
                  description: A named set of signers.
                  properties:
                    deprecatedKeys:
                      description: Signers on their way out. They count only where
                        no intent has them in keys, and cause a warning.
                      items:
                        description: 'A signer: exactly one of pem, secretRef and
                          identity.'
                        properties:
                          identity:
                            description: A keyless signer, as Sigstore certifies it.
                            nullable: true
                            properties:
                              issuer:
                                description: The OIDC issuer, exactly.
                                nullable: true
                                type: string
                              issuerPattern:
                                description: A regular expression that must match
                                  the whole issuer.
                                nullable: true
                                type: string
                              subject:
                                description: 'The certificate''s subject, exactly:
                                  a workflow''s URL or an email address.'
                                nullable: true
                                type: string
                              subjectPattern:
                                description: A regular expression that must match
                                  the whole subject.
                                nullable: true
                                type: string
                            type: object
                            x-kubernetes-validations:
                            - message: set exactly one of issuer and issuerPattern
                              rule: has(self.issuer) != has(self.issuerPattern)
                            - message: set exactly one of subject and subjectPattern
                              rule: has(self.subject) != has(self.subjectPattern)
                          pem:
                            description: 'A public key in PEM: ECDSA, RSA or Ed25519.'
                            maxLength: 16384
                            minLength: 1
                            nullable: true
                            type: string
                          secretRef:
                            description: A Secret that holds such a key. The key defaults
                              to cosign.pub.
                            nullable: true
                            properties:
                              key:
                                description: The key in its data.
                                maxLength: 253
                                minLength: 1
                                nullable: true
                                type: string
                              name:
                                description: The object's name.
                                maxLength: 253
                                minLength: 1
                                type: string
                            required:
                            - name
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: set exactly one of pem, secretRef and identity
                          rule: '[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given,
                            given)'
                      maxItems: 32
                      type: array
                    keys:
                      description: Its signers. An empty list, allowed only in the
                        last intent, accepts unsigned images.
                      items:
                        description: 'A signer: exactly one of pem, secretRef and
                          identity.'
                        properties:
                          identity:
                            description: A keyless signer, as Sigstore certifies it.
                            nullable: true
                            properties:
                              issuer:
                                description: The OIDC issuer, exactly.
                                nullable: true
                                type: string
                              issuerPattern:
                                description: A regular expression that must match
                                  the whole issuer.
                                nullable: true
                                type: string
                              subject:
                                description: 'The certificate''s subject, exactly:
                                  a workflow''s URL or an email address.'
                                nullable: true
                                type: string
                              subjectPattern:
                                description: A regular expression that must match
                                  the whole subject.
                                nullable: true
                                type: string
                            type: object
                            x-kubernetes-validations:
                            - message: set exactly one of issuer and issuerPattern
                              rule: has(self.issuer) != has(self.issuerPattern)
                            - message: set exactly one of subject and subjectPattern
                              rule: has(self.subject) != has(self.subjectPattern)
                          pem:
                            description: 'A public key in PEM: ECDSA, RSA or Ed25519.'
                            maxLength: 16384
                            minLength: 1
                            nullable: true
                            type: string
                          secretRef:
                            description: A Secret that holds such a key. The key defaults
                              to cosign.pub.
                            nullable: true
                            properties:
                              key:
                                description: The key in its data.
                                maxLength: 253
                                minLength: 1
                                nullable: true
                                type: string
                              name:
                                description: The object's name.
                                maxLength: 253
                                minLength: 1
                                type: string
                            required:
                            - name
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: set exactly one of pem, secretRef and identity
                          rule: '[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given,
                            given)'
                      maxItems: 32
                      type: array
                    name:
                      description: The name that images ask for.
                      maxLength: 63
                      minLength: 1
                      type: string
                  required:
                  - keys
                  - name
                  type: object
                maxItems: 16
                minItems: 1
                nullable: true
                type: array
                x-kubernetes-validations:
                - message: names must differ
                  rule: self.all(a, self.exists_one(b, a.name == b.name))
                - message: only the last intent may have no keys
                  rule: self.all(i, size(i.keys) > 0 || i.name == self[size(self)
                    - 1].name)
              timeout:
                description: The longest that one request may take. If absent, 30s.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              transparencyLog:
                description: How signatures are checked against a Sigstore transparency
                  log.
                nullable: true
                properties:
                  required:
                    description: Refuses signatures that are not in the log. One without
                      a proof of its own is looked up there.
                    nullable: true
                    type: boolean
                  trustedRootRef:
                    description: A ConfigMap with a Sigstore trusted root, in place
                      of the public one. The key defaults to trusted_root.json.
                    nullable: true
                    properties:
                      key:
                        description: The key in its data.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                      name:
                        description: The object's name.
                        maxLength: 253
                        minLength: 1
                        type: string
                    required:
                    - name
                    type: object
                  url:
                    description: The Rekor server for such look-ups. If absent, the
                      public one.
                    maxLength: 2048
                    nullable: true
                    type: string
                type: object
              url:
                description: 'The root that holds constellation/: an http(s) URL,
                  or s3://bucket/prefix.'
                maxLength: 2048
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be an http(s) or s3 URL without credentials, query
                    or fragment
                  rule: self.trim().matches('(?i)^(https?|s3)://[^/@?#]+(/[^?#]*)?$')
              virtualHostedStyle:
                description: Puts the bucket into the endpoint's host name, as BUCKET.HOST.
                  If absent, it goes into the path.
                nullable: true
                type: boolean
              workloadIdentity:
                description: Reads the bucket as the operator's own AWS identity.
                  The operator must run with --workload-identity.
                nullable: true
                type: boolean
            type: object
            x-kubernetes-validations:
            - message: set url and signingIntents, or a preset
              rule: has(self.preset) || (has(self.url) && has(self.signingIntents))
            - message: defaultSigningIntent must be one of signingIntents
              rule: '!has(self.defaultSigningIntent) || !has(self.signingIntents)
                || self.signingIntents.exists(i, i.name.trim().lowerAscii() == self.defaultSigningIntent.trim().lowerAscii())'
            - message: 'plain HTTP needs insecure: true, except on loopback'
              rule: '!has(self.url) || (has(self.insecure) && self.insecure) || self.url.trim().matches(''(?i)^((https|s3)://.*|http://(localhost|127[.][0-9.]+|.::1.)([:/].*)?)$'')'
            - message: 'plain HTTP needs insecure: true, except on loopback'
              rule: '!has(self.endpoint) || (has(self.insecure) && self.insecure)
                || self.endpoint.trim().matches(''(?i)^((https|s3)://.*|http://(localhost|127[.][0-9.]+|.::1.)([:/].*)?)$'')'
            - message: endpoint, region and workloadIdentity need an s3:// url
              rule: (has(self.url) && self.url.trim().matches('(?i)^s3://')) || !(has(self.endpoint)
                || has(self.region) || (has(self.workloadIdentity) && self.workloadIdentity))
            - message: workloadIdentity cannot be used with endpoint or secretRef
              rule: '!(has(self.workloadIdentity) && self.workloadIdentity) || !(has(self.endpoint)
                || has(self.secretRef))'
          status:
            default:
              observedGeneration: -1
            description: Whether the repository is usable. Nothing is fetched to tell.
            nullable: true
            properties:
              conditions:
                default: []
                description: Ready, and Stalled while it is not.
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
                      description: Ready, Fresh, Reconciling, Stalled, Deployed, Maintained,
                        OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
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
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastHandledReconcileAt:
                description: The last value of the annotation nodeimage.dev/reconcile-requested-at
                  that was acted on.
                nullable: true
                type: string
              lookupTableKeys:
                description: The signers of lookup tables.
                items:
                  type: string
                type: array
              namespace:
                description: Where the Secrets and ConfigMaps are that the spec or
                  its images name, if they name any.
                nullable: true
                type: string
              observedGeneration:
                default: -1
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              signingIntents:
                description: The signers of each intent.
                items:
                  description: 'An intent''s signers: a key by its SHA-256 fingerprint,
                    a keyless one by subject and issuer.'
                  properties:
                    deprecatedKeys:
                      description: Its deprecated signers.
                      items:
                        type: string
                      type: array
                    keys:
                      description: Its signers.
                      items:
                        type: string
                      type: array
                    name:
                      description: The intent.
                      type: string
                  required:
                  - keys
                  - name
                  type: object
                type: array
              url:
                description: The URL in use.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: NodeImageRepository
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  labels:
    app.kubernetes.io/instance: nodeimage
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/version: 0.2.0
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
  - additionalPrinterColumns:
    - jsonPath: .spec.nodeImageRef.name
      name: Image
      type: string
    - jsonPath: .status.plan.from.version
      name: From
      type: string
    - jsonPath: .status.plan.to.version
      name: To
      type: string
    - jsonPath: .status.progress.upToDate
      name: Up-to-date
      type: integer
    - jsonPath: .status.progress.total
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Upgrades the cluster's nodes to a NodeImage's result. It needs
          an operator run with --rollout.
        properties:
          spec:
            description: Which image the cluster is upgraded to, and within which
              bounds.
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
                description: Lifts the rules on versions, drift and waiting for this
                  one step, such as a rollback. It works once.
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
                description: Registers that the cluster enforces, that the signed
                  file lacks, and that are meant to stay.
                items:
                  format: int64
                  maximum: 999999999
                  minimum: 0
                  type: integer
                maxItems: 64
                type: array
              minimumIntent:
                description: The least restrictive intent that is rolled out. If absent,
                  the repository's first.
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
                description: The rollout is Stalled once no further node has got the
                  image for this long, such as 2h. Nothing is undone.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              repositoryRef:
                description: Results from any other repository are refused. If absent,
                  the one named default.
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
                description: A step begins only inside one of these. With none, it
                  may begin at any time.
                items:
                  description: A time of the week in which a step may begin.
                  properties:
                    days:
                      description: The days on which it opens, such as Sat or Saturday.
                        If absent, every day.
                      items:
                        maxLength: 16
                        type: string
                        x-kubernetes-validations:
                        - message: must be a day such as Sat or Saturday
                          rule: self.trim().matches('(?i)^(mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day)$')
                      maxItems: 7
                      minItems: 1
                      nullable: true
                      type: array
                    endTime:
                      description: When it closes, such as "04:00" or "24:00". A time
                        before startTime is on the next day.
                      pattern: ^\s*(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)\s*$
                      type: string
                    startTime:
                      description: When it opens, such as "22:00".
                      pattern: ^\s*([01]?[0-9]|2[0-3]):[0-5][0-9]\s*$
                      type: string
                    timeZone:
                      description: The IANA name of the zone that the days and times
                        are in, such as Europe/Berlin. If absent, UTC.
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
            default:
              conditions:
              - lastTransitionTime: "1970-01-01T00:00:00Z"
                message: no operator has seen this rollout yet. It needs one that
                  runs with --rollout, which is the chart's rollout.enabled
                observedGeneration: -1
                reason: AwaitingOperator
                status: Unknown
                type: Ready
              observedGeneration: -1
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
                      description: Ready, Fresh, Reconciling, Stalled, Deployed, Maintained,
                        OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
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
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              forceRemovedIn:
                description: The last generation whose spec no longer had the force
                  that a step used up. A force that is set after that works again.
                format: int64
                nullable: true
                type: integer
              lastHandledReconcileAt:
                description: The last value of the annotation nodeimage.dev/reconcile-requested-at
                  that was acted on.
                nullable: true
                type: string
              lastProgress:
                description: When a node last got the image. It is present while nodes
                  are replaced under a progressDeadline.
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
                    description: When the upgrade was first seen, or a further node
                      last got the image.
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
                description: The step that is next, or that the nodes are taking or
                  last took.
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
                    description: Registers that are enforced before the step and only
                      warned of after it.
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
                              description: Whether a node with another value may join
                                all the same.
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
                              description: Whether a node with another value may join
                                all the same.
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
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  labels:
    app.kubernetes.io/instance: nodeimage
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/version: 0.2.0
  name: nodeimages.nodeimage.dev
spec:
  group: nodeimage.dev
  names:
    categories:
    - nodeimage-all
    kind: NodeImage
    plural: nodeimages
    shortNames:
    - ni
    singular: nodeimage
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec..['image','versions']
      name: Wanted
      type: string
    - jsonPath: .status.resolved.version
      name: Version
      type: string
    - jsonPath: .status.resolved.reference
      name: Reference
      type: string
    - jsonPath: .status.resolved.trust.intent
      name: Intent
      type: string
    - jsonPath: .status.conditions[?(@.type=="Fresh")].status
      name: Fresh
      type: string
    - jsonPath: .status.conditions[?(@.type=="Deployed")].reason
      name: Deployed
      type: string
    - jsonPath: .status.conditions[?(@.type=="Maintained")].status
      name: Maintained
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An OS image for the cluster's nodes, resolved to its cloud reference
          and signed measurements.
        properties:
          spec:
            description: Which image is wanted.
            properties:
              image:
                description: An image name such as v2.24.0 or ref/main/stream/nightly/v2.25.0-pre.0,
                  or an oci:// URL.
                maxLength: 1024
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must end in a full version such as v2.24.0, or be an oci://
                    URL; to follow v2.24, use track
                  rule: self.trim().matches('(?i)^((oci|docker)://[^/@]+/.+|(.*[/-])?
                    *v?[0-9]+[.][0-9]+[.][0-9]+(-[0-9a-z.-]+)?)$')
              interval:
                description: How often to re-check. If absent, 1h; never more often
                  than once a second.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              lookupTableRef:
                description: A ConfigMap whose lookup table replaces the repository's.
                  The key defaults to info.json.
                nullable: true
                properties:
                  key:
                    description: The key in its data.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  name:
                    description: The object's name.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - name
                type: object
              measurements:
                additionalProperties:
                  description: What one register must be in the signed file.
                  properties:
                    expected:
                      description: 'The value: 32 or 48 bytes, as hex or base64.'
                      pattern: ^\s*([0-9a-fA-F]{96}|[A-Za-z0-9+/]{64}|[A-Za-z0-9+/]{43}=)\s*$
                      type: string
                    warnOnly:
                      description: If given, the signed file must agree on this too.
                      nullable: true
                      type: boolean
                  required:
                  - expected
                  type: object
                description: Values that the signed file must contain, by register
                  index.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: keys are register indexes
                  rule: self.all(key, key.matches('^ *[0-9]{1,9} *$'))
              output:
                description: A ConfigMap that holds the result while the image is
                  Ready, for other tools to read.
                nullable: true
                properties:
                  name:
                    description: Its name. If several images give the same, the oldest
                      has the ConfigMap.
                    maxLength: 253
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  namespace:
                    description: Its namespace, which must be among the operator's
                      --output-namespaces.
                    maxLength: 63
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?\s*$
                    type: string
                  prefix:
                    description: What each key starts with, such as WORKERS_.
                    maxLength: 63
                    nullable: true
                    pattern: ^\s*([A-Za-z_][A-Za-z0-9_]*)?\s*$
                    type: string
                required:
                - name
                - namespace
                type: object
              parentRefs:
                description: NodeImages that this one is built on. The least restrictive
                  of their intents caps this one's.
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
                maxItems: 16
                type: array
              pullSecretRef:
                description: A dockerconfigjson Secret with credentials for OCI registries.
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
              repositoryRef:
                description: The NodeImageRepository to fetch from and take keys from.
                  If absent, the one named default.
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
              signingIntent:
                description: The least restrictive intent that is accepted. If absent,
                  the repository's default.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              suspend:
                description: Stops fetching. A result still goes when its request,
                  target or key does.
                nullable: true
                type: boolean
              target:
                description: What the image is for. Each absent field comes from the
                  operator's flags, else from the cluster.
                nullable: true
                properties:
                  architecture:
                    description: 'For OCI disks and the variants tpm and none: x86_64
                      (or amd64) or aarch64 (or arm64). If absent, that of the Nodes.'
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of x86_64, amd64, aarch64, arm64, ppc64le,
                        s390x, riscv64
                      rule: self.trim().lowerAscii() in ['x86_64', 'amd64', 'aarch64',
                        'arm64', 'ppc64le', 's390x', 'riscv64']
                  attestationVariant:
                    description: The attestation variant, such as aws-sev-snp. In
                      any cloud, tpm is a plain TPM, and none has no measurements.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of aws-sev-snp, aws-nitro-tpm, azure-sev-snp,
                        azure-tdx, azure-trustedlaunch, gcp-sev-snp, gcp-sev-es, qemu-vtpm,
                        qemu-tdx, tpm, none
                      rule: self.trim().lowerAscii() in ['aws-sev-snp', 'aws-nitro-tpm',
                        'azure-sev-snp', 'azure-tdx', 'azure-trustedlaunch', 'gcp-sev-snp',
                        'gcp-sev-es', 'qemu-vtpm', 'qemu-tdx', 'tpm', 'none']
                  csp:
                    description: 'The cloud: aws, azure, gcp, openstack (or stackit),
                      qemu, metal, vsphere or other.'
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of aws, azure, gcp, openstack, stackit,
                        qemu, metal, vsphere, other
                      rule: self.trim().lowerAscii() in ['aws', 'azure', 'gcp', 'openstack',
                        'stackit', 'qemu', 'metal', 'vsphere', 'other']
                  diskFormat:
                    description: 'For OCI disks: qcow2 or raw. If absent, qcow2 where
                      there is one, else raw.'
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of qcow2, raw
                      rule: self.trim().lowerAscii() in ['qcow2', 'raw']
                  marketplace:
                    description: Resolves to the cloud marketplace's image.
                    nullable: true
                    type: boolean
                  region:
                    description: The region. Only AWS has an image for each.
                    maxLength: 63
                    nullable: true
                    pattern: ^\s*[A-Za-z0-9._-]+\s*$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: attestationVariant is not one of this csp
                  rule: '!has(self.csp) || !has(self.attestationVariant) || self.attestationVariant.trim().lowerAscii()
                    in [''tpm'', ''none''] || self.attestationVariant.trim().lowerAscii().startsWith(self.csp.trim().lowerAscii()
                    in [''openstack'', ''stackit''] ? ''qemu-vtpm'' : self.csp.trim().lowerAscii())'
              track:
                description: Follows the newest version in a range, in place of image.
                nullable: true
                properties:
                  minimumAge:
                    description: How long a new version is held back from when it
                      was first seen, such as 72h.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 1h or 3d
                      rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                  ref:
                    description: The branch that the images are built from. If absent,
                      "-", which is releases.
                    maxLength: 256
                    minLength: 1
                    nullable: true
                    type: string
                  stream:
                    description: stable, nightly, console or debug. If absent, stable
                      for releases and nightly for a branch.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of stable, nightly, console, debug
                      rule: self.trim().lowerAscii() in ['stable', 'nightly', 'console',
                        'debug']
                  versions:
                    description: A semver range such as ~2.24 or ">=2.23, <3".
                    maxLength: 256
                    minLength: 1
                    pattern: '[0-9*xX]'
                    type: string
                required:
                - versions
                type: object
            type: object
            x-kubernetes-validations:
            - message: set exactly one of image and track
              rule: has(self.image) != has(self.track)
            - message: lookupTableRef needs an image name, not track or an OCI URL
              rule: '!has(self.lookupTableRef) || (has(self.image) && !self.image.contains(''://''))'
          status:
            default:
              observedGeneration: -1
            description: What was verified.
            nullable: true
            properties:
              available:
                description: Newer versions that the repository lists, for a pinned
                  image. They are not verified.
                nullable: true
                properties:
                  minor:
                    description: The newest version of the next minor.
                    nullable: true
                    type: string
                  patch:
                    description: The newest patch of this minor.
                    nullable: true
                    type: string
                type: object
              basis:
                description: What resolved rests on, so that it can be judged without
                  the network. For the operator's own use.
                nullable: true
                properties:
                  askedArchitecture:
                    description: The architecture that was asked for, if the entry
                      for all was taken and the image also has others.
                    nullable: true
                    type: string
                  identity:
                    description: The keyless signer of the measurements.
                    nullable: true
                    properties:
                      issuer:
                        description: The OIDC issuer, exactly.
                        nullable: true
                        type: string
                      issuerPattern:
                        description: A regular expression that must match the whole
                          issuer.
                        nullable: true
                        type: string
                      subject:
                        description: 'The certificate''s subject, exactly: a workflow''s
                          URL or an email address.'
                        nullable: true
                        type: string
                      subjectPattern:
                        description: A regular expression that must match the whole
                          subject.
                        nullable: true
                        type: string
                    type: object
                  metadataProblems:
                    description: What was wrong with the image's metadata.
                    nullable: true
                    type: string
                  onlyArchitecture:
                    description: True if no architecture was asked for, and the image
                      lists only the one that was taken.
                    type: boolean
                  otherNames:
                    description: The other names that an OCI disk is signed with.
                      Revoking any of them revokes the disk.
                    items:
                      type: string
                    type: array
                  request:
                    description: 'A digest of what was asked for: image or range,
                      target, repository, pinned values and local table.'
                    type: string
                  tableIdentity:
                    description: The keyless signer of the lookup table.
                    nullable: true
                    properties:
                      issuer:
                        description: The OIDC issuer, exactly.
                        nullable: true
                        type: string
                      issuerPattern:
                        description: A regular expression that must match the whole
                          issuer.
                        nullable: true
                        type: string
                      subject:
                        description: 'The certificate''s subject, exactly: a workflow''s
                          URL or an email address.'
                        nullable: true
                        type: string
                      subjectPattern:
                        description: A regular expression that must match the whole
                          subject.
                        nullable: true
                        type: string
                    type: object
                  tableLogged:
                    description: Whether the lookup table's signature is logged. Absent
                      for an image that has no table.
                    nullable: true
                    type: boolean
                  tableSigner:
                    description: The signer of the lookup table.
                    nullable: true
                    type: string
                  trustedRoot:
                    description: A digest of the trusted root, if a proof was checked
                      against it.
                    nullable: true
                    type: string
                required:
                - request
                type: object
              candidate:
                description: The newest version that is waiting for its minimum age.
                nullable: true
                properties:
                  earlier:
                    description: Older versions that are waiting too, and are adopted
                      on the way.
                    items:
                      description: When a version was first seen.
                      properties:
                        firstSeen:
                          description: When it first verified.
                          type: string
                        version:
                          description: The version.
                          type: string
                      required:
                      - firstSeen
                      - version
                      type: object
                    type: array
                  eligibleAt:
                    description: When it is adopted.
                    type: string
                  firstSeen:
                    description: When it first verified.
                    type: string
                  version:
                    description: The version.
                    type: string
                required:
                - eligibleAt
                - firstSeen
                - version
                type: object
              conditions:
                default: []
                description: Ready, with Fresh, Reconciling or Stalled; and Deployed,
                  Maintained and OutputWritten, which only inform.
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
                      description: Ready, Fresh, Reconciling, Stalled, Deployed, Maintained,
                        OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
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
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              earlierVersions:
                description: The versions that it held before highestVersion, newest
                  first. They bound its fall if that is revoked.
                items:
                  type: string
                type: array
              highestVersion:
                description: The version below which a tracked range or an OCI tag
                  does not move until the spec asks for something else.
                nullable: true
                type: string
              highestVersionFor:
                description: A digest of the spec that highestVersion was reached
                  under.
                nullable: true
                type: string
              lastHandledReconcileAt:
                description: The last value of the annotation nodeimage.dev/reconcile-requested-at
                  that was acted on.
                nullable: true
                type: string
              observedGeneration:
                default: -1
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              previous:
                description: What resolved last replaced.
                nullable: true
                properties:
                  image:
                    description: Its image.
                    type: string
                  measurementsDigest:
                    description: The digest of its measurements document.
                    nullable: true
                    type: string
                  reference:
                    description: Its reference.
                    type: string
                required:
                - image
                - reference
                type: object
              resolved:
                description: The result. It is present exactly when Ready is True.
                nullable: true
                properties:
                  debug:
                    description: Whether this is a debug image, which lets anyone
                      in.
                    type: boolean
                  disk:
                    description: The disk image, if it is in an OCI registry or the
                      measurements give its digest.
                    nullable: true
                    properties:
                      compression:
                        description: zstd, gzip or xz, where that can be told without
                          the disk.
                        nullable: true
                        type: string
                      digest:
                        description: The digest of its bytes as stored, before unpacking.
                        type: string
                      format:
                        description: qcow2 or raw, where that can be told without
                          the disk.
                        nullable: true
                        type: string
                      size:
                        description: Its size as stored, in bytes.
                        format: int64
                        nullable: true
                        type: integer
                      url:
                        description: Where it is. An OCI URL is pinned to the digest
                          of the disk's manifest.
                        type: string
                    required:
                    - digest
                    - url
                    type: object
                  image:
                    description: The image's long name, or the OCI URL of a disk that
                      has no measurements to name it.
                    type: string
                  measurements:
                    additionalProperties:
                      description: One register's expected value.
                      properties:
                        expected:
                          description: The value, as lower-case hex.
                          type: string
                        warnOnly:
                          default: false
                          description: Whether a node with another value may join
                            all the same.
                          type: boolean
                      required:
                      - expected
                      type: object
                    description: The expected values by register index, as join-config
                      takes them.
                    type: object
                  measurementsDigest:
                    description: The SHA-256 of the measurements document, exactly
                      as it was fetched.
                    nullable: true
                    type: string
                  metadata:
                    additionalProperties:
                      type: string
                    description: The image's SCS properties. They are not verified.
                    type: object
                  reference:
                    description: The cloud's reference for the image, or an OCI URL
                      pinned by digest.
                    type: string
                  target:
                    description: What the image was picked for.
                    properties:
                      architecture:
                        description: The architecture that the image was picked for,
                          if it names one or is an OCI disk.
                        nullable: true
                        type: string
                      attestationVariant:
                        description: The attestation variant.
                        type: string
                      csp:
                        description: The cloud.
                        type: string
                      diskFormat:
                        description: The format that an OCI disk was asked to have.
                        nullable: true
                        type: string
                      marketplace:
                        description: True for a marketplace image.
                        nullable: true
                        type: boolean
                      region:
                        description: The region, on AWS.
                        nullable: true
                        type: string
                    required:
                    - attestationVariant
                    - csp
                    type: object
                  trust:
                    description: Who signed the result, and what the signature covers.
                    properties:
                      deprecatedKey:
                        description: True if the signer is among the deprecated keys.
                        type: boolean
                      intent:
                        description: The least restrictive of the signer's intent
                          and the parents'.
                        type: string
                      intentOverridden:
                        description: Whether intent differs from the spec's, or from
                          the default where the spec has none.
                        type: boolean
                      logged:
                        description: Whether the signature is proven to be in a transparency
                          log.
                        type: boolean
                      referenceSigned:
                        description: Whether a signature covers the reference too,
                          by a signed lookup table or disk digest.
                        type: boolean
                      signer:
                        description: The SHA-256 of the signing key, or a keyless
                          signer's subject and issuer. Absent if unsigned.
                        nullable: true
                        type: string
                    required:
                    - intent
                    - intentOverridden
                    - logged
                    - referenceSigned
                    type: object
                  version:
                    description: The image's version. A disk without measurements
                      has none.
                    type: string
                required:
                - debug
                - image
                - reference
                - target
                - trust
                type: object
              withdrawn:
                description: The result that was taken away, while there is no other.
                nullable: true
                properties:
                  image:
                    description: Its image.
                    type: string
                  measurementsDigest:
                    description: The digest of its measurements document.
                    nullable: true
                    type: string
                  reference:
                    description: Its reference.
                    type: string
                required:
                - image
                - reference
                type: object
            type: object
        required:
        - spec
        title: NodeImage
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  labels:
    app.kubernetes.io/instance: nodeimage
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/version: 0.2.0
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
  - additionalPrinterColumns:
    - jsonPath: .spec.trustee.configMap
      name: ConfigMap
      type: string
    - jsonPath: .status.written.revision
      name: Revision
      type: integer
    - jsonPath: .status.written.inEffect
      name: In-effect
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Keeps one of Trustee's reference values in step with the images
          that machines run.
        properties:
          spec:
            description: Where Trustee's reference values are, and which images it
              allows beside those of its pools.
            properties:
              minimumIntent:
                description: 'For nodeImageRefs: the least restrictive intent that
                  is approved. If absent, the repository''s first.'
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
                description: Pools that are gone for good, so that their images need
                  not stay allowed.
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
                description: 'For nodeImageRefs: results from any other repository
                  are refused. If absent, the one named default.'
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
                    description: A change counts once this Deployment has rolled out
                      with it.
                    maxLength: 253
                    nullable: true
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  name:
                    description: The one reference value that the operator writes.
                      If absent, nodeimage.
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
                    description: Without a deployment, a change counts after this
                      long. If absent, 2m.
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
            default:
              conditions:
              - lastTransitionTime: "1970-01-01T00:00:00Z"
                message: no operator has seen this verifier yet. It needs one that
                  runs with --verifier-namespaces, which is the chart's verifiers.namespaces
                observedGeneration: -1
                reason: AwaitingOperator
                status: Unknown
                type: Ready
              observedGeneration: -1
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
                      description: The entries of nodeImageRefs that it is allowed
                        for.
                      items:
                        type: string
                      type: array
                    pools:
                      description: The pools that it is allowed for.
                      items:
                        type: string
                      type: array
                    signer:
                      description: The signer whose removal from the repository would
                        take it away. Absent if it is unsigned.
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
                description: Ready, with Reconciling or Stalled, MachinesAllowed and
                  PoolsPresent.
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
                      description: Ready, Fresh, Reconciling, Stalled, Deployed, Maintained,
                        OutputWritten, ImagesApproved, MachinesAllowed or PoolsPresent.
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
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastHandledReconcileAt:
                description: The last value of the annotation nodeimage.dev/reconcile-requested-at
                  that was acted on.
                nullable: true
                type: string
              missingPools:
                description: Pools that were deleted or no longer name this verifier.
                  Their images stay until spec.releasedPools names them.
                items:
                  type: string
                type: array
              observedGeneration:
                default: -1
                description: The generation of the spec that this status is about.
                format: int64
                type: integer
              repairs:
                description: How often the operator has lately had to undo another
                  party's change of the value.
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
                    description: The first version of the ConfigMap in which it was
                      seen.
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
        required:
        - spec
        title: NodeImageVerifier
        type: object
    served: true
    storage: true
    subresources:
      status: {}
