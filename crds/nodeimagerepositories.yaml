apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
  - name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A server that holds node images, and the keys that are trusted to sign them.
        properties:
          spec:
            description: Where images come from, and whose signatures count.
            properties:
              allowUnsignedOutputs:
                description: Lets a NodeImage's output hold a reference that no signature covers.
                nullable: true
                type: boolean
              certSecretRef:
                description: A Secret with ca.crt, or tls.crt and tls.key, or all three.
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
                description: >-
                  If any are given, every lookup table must be signed by one. They cannot sign
                  measurements.
                items:
                  description: "A signer: exactly one of pem, secretRef and identity."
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
                      x-kubernetes-validations:
                      - message: set exactly one of issuer and issuerPattern
                        rule: has(self.issuer) != has(self.issuerPattern)
                      - message: set exactly one of subject and subjectPattern
                        rule: has(self.subject) != has(self.subjectPattern)
                    pem:
                      description: "A public key in PEM: ECDSA, RSA or Ed25519."
                      maxLength: 16384
                      minLength: 1
                      nullable: true
                      type: string
                    secretRef:
                      description: A Secret that holds such a key. The key defaults to cosign.pub.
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
                    rule: "[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given, given)"
                maxItems: 32
                type: array
              preset:
                description: A built-in repository.
                enum:
                - Constellation
                nullable: true
                type: string
              region:
                description: The bucket's region. If absent, the operator's AWS_REGION, else us-east-1.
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
                      description: >-
                        Its name, such as v2.24.1. An OCI image has the name that its measurements are
                        signed with.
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
                description: >-
                  A Secret with username and password, bearerToken, or .dockerconfigjson. For a
                  bucket, with accesskey and secretkey.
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
                      description: >-
                        Signers on their way out. They count only where no intent has them in keys, and
                        cause a warning.
                      items:
                        description: "A signer: exactly one of pem, secretRef and identity."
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
                            x-kubernetes-validations:
                            - message: set exactly one of issuer and issuerPattern
                              rule: has(self.issuer) != has(self.issuerPattern)
                            - message: set exactly one of subject and subjectPattern
                              rule: has(self.subject) != has(self.subjectPattern)
                          pem:
                            description: "A public key in PEM: ECDSA, RSA or Ed25519."
                            maxLength: 16384
                            minLength: 1
                            nullable: true
                            type: string
                          secretRef:
                            description: A Secret that holds such a key. The key defaults to cosign.pub.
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
                          rule: "[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given, given)"
                      maxItems: 32
                      type: array
                    keys:
                      description: >-
                        Its signers. An empty list, allowed only in the last intent, accepts unsigned
                        images.
                      items:
                        description: "A signer: exactly one of pem, secretRef and identity."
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
                            x-kubernetes-validations:
                            - message: set exactly one of issuer and issuerPattern
                              rule: has(self.issuer) != has(self.issuerPattern)
                            - message: set exactly one of subject and subjectPattern
                              rule: has(self.subject) != has(self.subjectPattern)
                          pem:
                            description: "A public key in PEM: ECDSA, RSA or Ed25519."
                            maxLength: 16384
                            minLength: 1
                            nullable: true
                            type: string
                          secretRef:
                            description: A Secret that holds such a key. The key defaults to cosign.pub.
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
                          rule: "[has(self.pem), has(self.secretRef), has(self.identity)].exists_one(given, given)"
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
                  rule: self.all(i, size(i.keys) > 0 || i.name == self[size(self) - 1].name)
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
                description: How signatures are checked against a Sigstore transparency log.
                nullable: true
                properties:
                  required:
                    description: >-
                      Refuses signatures that are not in the log. One without a proof of its own is
                      looked up there.
                    nullable: true
                    type: boolean
                  trustedRootRef:
                    description: >-
                      A ConfigMap with a Sigstore trusted root, in place of the public one. The key
                      defaults to trusted_root.json.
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
                    description: The Rekor server for such look-ups. If absent, the public one.
                    maxLength: 2048
                    nullable: true
                    type: string
                type: object
              url:
                description: "The root that holds constellation/: an http(s) URL, or s3://bucket/prefix."
                maxLength: 2048
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be an http(s) or s3 URL without credentials, query or fragment
                  rule: self.trim().matches('(?i)^(https?|s3)://[^/@?#]+(/[^?#]*)?$')
              virtualHostedStyle:
                description: >-
                  Puts the bucket into the endpoint's host name, as BUCKET.HOST. If absent, it
                  goes into the path.
                nullable: true
                type: boolean
              workloadIdentity:
                description: >-
                  Reads the bucket as the operator's own AWS identity. The operator must run with
                  --workload-identity.
                nullable: true
                type: boolean
            type: object
            x-kubernetes-validations:
            - message: set url and signingIntents, or a preset
              rule: has(self.preset) || (has(self.url) && has(self.signingIntents))
            - message: defaultSigningIntent must be one of signingIntents
              rule: "!has(self.defaultSigningIntent) || !has(self.signingIntents) || self.signingIntents.exists(i, i.name.trim().lowerAscii() == self.defaultSigningIntent.trim().lowerAscii())"
            - message: "plain HTTP needs insecure: true, except on loopback"
              rule: "!has(self.url) || (has(self.insecure) && self.insecure) || self.url.trim().matches('(?i)^((https|s3)://.*|http://(localhost|127[.][0-9.]+|.::1.)([:/].*)?)$')"
            - message: "plain HTTP needs insecure: true, except on loopback"
              rule: "!has(self.endpoint) || (has(self.insecure) && self.insecure) || self.endpoint.trim().matches('(?i)^((https|s3)://.*|http://(localhost|127[.][0-9.]+|.::1.)([:/].*)?)$')"
            - message: endpoint, region and workloadIdentity need an s3:// url
              rule: >-
                (has(self.url) && self.url.trim().matches('(?i)^s3://')) ||
                !(has(self.endpoint) || has(self.region) || (has(self.workloadIdentity) && self.workloadIdentity))
            - message: workloadIdentity cannot be used with endpoint or secretRef
              rule: "!(has(self.workloadIdentity) && self.workloadIdentity) || !(has(self.endpoint) || has(self.secretRef))"
          status:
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
              lookupTableKeys:
                description: The signers of lookup tables.
                items:
                  type: string
                type: array
              namespace:
                description: >-
                  Where the Secrets and ConfigMaps are that the spec or its images name, if they
                  name any.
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
                  description: "An intent's signers: a key by its SHA-256 fingerprint, a keyless one by subject and issuer."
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
            default:
              observedGeneration: -1
        required:
        - spec
        title: NodeImageRepository
        type: object
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: URL
      type: string
      jsonPath: .status.url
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
