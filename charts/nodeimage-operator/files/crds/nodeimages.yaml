apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          An OS image for the cluster's nodes, resolved to its cloud reference and signed
          measurements.
        properties:
          spec:
            description: Which image is wanted.
            properties:
              image:
                description: >-
                  An image name such as v2.24.0 or ref/main/stream/nightly/v2.25.0-pre.0, or an
                  oci:// URL.
                maxLength: 1024
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: >-
                    must end in a full version such as v2.24.0, or be an oci:// URL; to follow
                    v2.24, use track
                  rule: >-
                    self.trim().matches('(?i)^((oci|docker)://[^/@]+/.+|(.*[/-])?
                    *v?[0-9]+[.][0-9]+[.][0-9]+(-[0-9a-z.-]+)?)$')
              interval:
                description: How often to re-check. If absent, 1h; never more often than once a second.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1h or 3d
                  rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                - message: must be more than zero
                  rule: self.matches('[1-9]')
              lookupTableRef:
                description: >-
                  A ConfigMap whose lookup table replaces the repository's. The key defaults to
                  info.json.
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
                      description: "The value: 32 or 48 bytes, as hex or base64."
                      pattern: ^\s*([0-9a-fA-F]{96}|[A-Za-z0-9+/]{64}|[A-Za-z0-9+/]{43}=)\s*$
                      type: string
                    warnOnly:
                      description: If given, the signed file must agree on this too.
                      nullable: true
                      type: boolean
                  required:
                  - expected
                  type: object
                description: Values that the signed file must contain, by register index.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: keys are register indexes
                  rule: self.all(key, key.matches('^ *[0-9]{1,9} *$'))
              output:
                description: >-
                  A ConfigMap that holds the result while the image is Ready, for other tools to
                  read.
                nullable: true
                properties:
                  name:
                    description: Its name. If several images give the same, the oldest has the ConfigMap.
                    maxLength: 253
                    pattern: ^\s*[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*\s*$
                    type: string
                  namespace:
                    description: Its namespace, which must be among the operator's --output-namespaces.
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
                description: >-
                  NodeImages that this one is built on. The least restrictive of their intents
                  caps this one's.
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
                description: >-
                  The NodeImageRepository to fetch from and take keys from. If absent, the one
                  named default.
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
                description: >-
                  The least restrictive intent that is accepted. If absent, the repository's
                  default.
                maxLength: 63
                minLength: 1
                nullable: true
                type: string
              suspend:
                description: Stops fetching. A result still goes when its request, target or key does.
                nullable: true
                type: boolean
              target:
                description: >-
                  What the image is for. Each absent field comes from the operator's flags, else
                  from the cluster.
                nullable: true
                properties:
                  architecture:
                    description: "For OCI disks and the variants tpm and none: x86_64 (or amd64) or aarch64 (or arm64). If absent, that of the Nodes."
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of x86_64, amd64, aarch64, arm64, ppc64le, s390x, riscv64
                      rule: >-
                        self.trim().lowerAscii() in ['x86_64', 'amd64', 'aarch64', 'arm64', 'ppc64le',
                        's390x', 'riscv64']
                  attestationVariant:
                    description: >-
                      The attestation variant, such as aws-sev-snp. In any cloud, tpm is a plain TPM,
                      and none has no measurements.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be one of aws-sev-snp, aws-nitro-tpm, azure-sev-snp, azure-tdx,
                        azure-trustedlaunch, gcp-sev-snp, gcp-sev-es, qemu-vtpm, qemu-tdx, tpm, none
                      rule: >-
                        self.trim().lowerAscii() in ['aws-sev-snp', 'aws-nitro-tpm', 'azure-sev-snp',
                        'azure-tdx', 'azure-trustedlaunch', 'gcp-sev-snp', 'gcp-sev-es', 'qemu-vtpm',
                        'qemu-tdx', 'tpm', 'none']
                  csp:
                    description: "The cloud: aws, azure, gcp, openstack (or stackit), qemu, metal, vsphere or other."
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of aws, azure, gcp, openstack, stackit, qemu, metal, vsphere, other
                      rule: >-
                        self.trim().lowerAscii() in ['aws', 'azure', 'gcp', 'openstack', 'stackit',
                        'qemu', 'metal', 'vsphere', 'other']
                  diskFormat:
                    description: "For OCI disks: qcow2 or raw. If absent, qcow2 where there is one, else raw."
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
                  rule: "!has(self.csp) || !has(self.attestationVariant) || self.attestationVariant.trim().lowerAscii() in ['tpm', 'none'] || self.attestationVariant.trim().lowerAscii().startsWith(self.csp.trim().lowerAscii() in ['openstack', 'stackit'] ? 'qemu-vtpm' : self.csp.trim().lowerAscii())"
              track:
                description: Follows the newest version in a range, in place of image.
                nullable: true
                properties:
                  minimumAge:
                    description: How long a new version is held back from when it was first seen, such as 72h.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 1h or 3d
                      rule: self.trim().matches('(?i)^([0-9]+([.][0-9]+)?(ms|s|m|h|d))+$')
                  ref:
                    description: The branch that the images are built from. If absent, "-", which is releases.
                    maxLength: 256
                    minLength: 1
                    nullable: true
                    type: string
                  stream:
                    description: >-
                      stable, nightly, console or debug. If absent, stable for releases and nightly
                      for a branch.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be one of stable, nightly, console, debug
                      rule: self.trim().lowerAscii() in ['stable', 'nightly', 'console', 'debug']
                  versions:
                    description: A semver range such as ~2.24 or ">=2.23, <3".
                    maxLength: 256
                    minLength: 1
                    pattern: "[0-9*xX]"
                    type: string
                required:
                - versions
                type: object
            type: object
            x-kubernetes-validations:
            - message: set exactly one of image and track
              rule: has(self.image) != has(self.track)
            - message: lookupTableRef needs an image name, not track or an OCI URL
              rule: "!has(self.lookupTableRef) || (has(self.image) && !self.image.contains('://'))"
          status:
            description: What was verified.
            nullable: true
            properties:
              available:
                description: >-
                  Newer versions that the repository lists, for a pinned image. They are not
                  verified.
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
                description: >-
                  What resolved rests on, so that it can be judged without the network. For the
                  operator's own use.
                nullable: true
                properties:
                  askedArchitecture:
                    description: >-
                      The architecture that was asked for, if the entry for all was taken and the
                      image also has others.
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
                        description: A regular expression that must match the whole issuer.
                        nullable: true
                        type: string
                      subject:
                        description: "The certificate's subject, exactly: a workflow's URL or an email address."
                        nullable: true
                        type: string
                      subjectPattern:
                        description: A regular expression that must match the whole subject.
                        nullable: true
                        type: string
                    type: object
                  metadataProblems:
                    description: What was wrong with the image's metadata.
                    nullable: true
                    type: string
                  onlyArchitecture:
                    description: >-
                      True if no architecture was asked for, and the image lists only the one that
                      was taken.
                    type: boolean
                  otherNames:
                    description: >-
                      The other names that an OCI disk is signed with. Revoking any of them revokes
                      the disk.
                    items:
                      type: string
                    type: array
                  request:
                    description: "A digest of what was asked for: image or range, target, repository, pinned values and local table."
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
                        description: A regular expression that must match the whole issuer.
                        nullable: true
                        type: string
                      subject:
                        description: "The certificate's subject, exactly: a workflow's URL or an email address."
                        nullable: true
                        type: string
                      subjectPattern:
                        description: A regular expression that must match the whole subject.
                        nullable: true
                        type: string
                    type: object
                  tableLogged:
                    description: >-
                      Whether the lookup table's signature is logged. Absent for an image that has no
                      table.
                    nullable: true
                    type: boolean
                  tableSigner:
                    description: The signer of the lookup table.
                    nullable: true
                    type: string
                  trustedRoot:
                    description: A digest of the trusted root, if a proof was checked against it.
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
                    description: Older versions that are waiting too, and are adopted on the way.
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
                description: >-
                  Ready, with Fresh, Reconciling or Stalled; and Deployed, Maintained and
                  OutputWritten, which only inform.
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
              earlierVersions:
                description: >-
                  The versions that it held before highestVersion, newest first. They bound its
                  fall if that is revoked.
                items:
                  type: string
                type: array
              highestVersion:
                description: >-
                  The version below which a tracked range or an OCI tag does not move until the
                  spec asks for something else.
                nullable: true
                type: string
              highestVersionFor:
                description: A digest of the spec that highestVersion was reached under.
                nullable: true
                type: string
              lastHandledReconcileAt:
                description: >-
                  The last value of the annotation nodeimage.dev/reconcile-requested-at that was
                  acted on.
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
                    description: Whether this is a debug image, which lets anyone in.
                    type: boolean
                  disk:
                    description: The disk image, if it is in an OCI registry or the measurements give its digest.
                    nullable: true
                    properties:
                      compression:
                        description: zstd, gzip or xz, where that can be told without the disk.
                        nullable: true
                        type: string
                      digest:
                        description: The digest of its bytes as stored, before unpacking.
                        type: string
                      format:
                        description: qcow2 or raw, where that can be told without the disk.
                        nullable: true
                        type: string
                      size:
                        description: Its size as stored, in bytes.
                        format: int64
                        nullable: true
                        type: integer
                      url:
                        description: Where it is. An OCI URL is pinned to the digest of the disk's manifest.
                        type: string
                    required:
                    - digest
                    - url
                    type: object
                  image:
                    description: >-
                      The image's long name, or the OCI URL of a disk that has no measurements to
                      name it.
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
                          description: Whether a node with another value may join all the same.
                          type: boolean
                      required:
                      - expected
                      type: object
                    description: The expected values by register index, as join-config takes them.
                    type: object
                  measurementsDigest:
                    description: The SHA-256 of the measurements document, exactly as it was fetched.
                    nullable: true
                    type: string
                  metadata:
                    additionalProperties:
                      type: string
                    description: The image's SCS properties. They are not verified.
                    type: object
                  reference:
                    description: The cloud's reference for the image, or an OCI URL pinned by digest.
                    type: string
                  target:
                    description: What the image was picked for.
                    properties:
                      architecture:
                        description: >-
                          The architecture that the image was picked for, if it names one or is an OCI
                          disk.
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
                        description: The least restrictive of the signer's intent and the parents'.
                        type: string
                      intentOverridden:
                        description: >-
                          Whether intent differs from the spec's, or from the default where the spec has
                          none.
                        type: boolean
                      logged:
                        description: Whether the signature is proven to be in a transparency log.
                        type: boolean
                      referenceSigned:
                        description: >-
                          Whether a signature covers the reference too, by a signed lookup table or disk
                          digest.
                        type: boolean
                      signer:
                        description: >-
                          The SHA-256 of the signing key, or a keyless signer's subject and issuer.
                          Absent if unsigned.
                        nullable: true
                        type: string
                    required:
                    - intent
                    - intentOverridden
                    - logged
                    - referenceSigned
                    type: object
                  version:
                    description: The image's version. A disk without measurements has none.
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
            default:
              observedGeneration: -1
        required:
        - spec
        title: NodeImage
        type: object
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Wanted
      type: string
      jsonPath: .spec..['image','versions']
    - name: Version
      type: string
      jsonPath: .status.resolved.version
    - name: Reference
      type: string
      jsonPath: .status.resolved.reference
    - name: Intent
      type: string
      jsonPath: .status.resolved.trust.intent
    - name: Fresh
      type: string
      jsonPath: .status.conditions[?(@.type=="Fresh")].status
    - name: Deployed
      type: string
      jsonPath: .status.conditions[?(@.type=="Deployed")].reason
    - name: Maintained
      type: string
      jsonPath: .status.conditions[?(@.type=="Maintained")].status
      priority: 1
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
