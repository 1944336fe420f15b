image:
  # Required: where you pushed the image that the Dockerfile builds.
  repository: ""
  # If empty, the chart's appVersion.
  tag: ""
  # sha256:…, in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# If empty, the release's name, with "-nodeimage" added unless it holds that word.
fullnameOverride: ""

crds:
  # Installs and upgrades the CRDs. They stay after an uninstall.
  enabled: true

rollout:
  # Acts on the NodeImageRollout, and grants the right to patch the cluster's NodeVersion and join-config.
  enabled: false

output:
  # The only namespaces that a NodeImage's output may go to. They must exist. The operator may read and write every
  # ConfigMap in them.
  namespaces: []

pools:
  # Lets a NodeImagePool read Karpenter's node classes and claims.
  karpenter: false
  clusterAPI:
    # The only namespaces in which a NodeImagePool may read Cluster API's objects. They must exist.
    namespaces: []
  # Grants what mode Apply needs: to patch those node classes, deployments and control planes, and to create and delete
  # machine templates. Whoever may edit pools can then replace their machines.
  apply: false

verifiers:
  # The only namespaces in which a NodeImageVerifier may edit Trustee's reference values. They must exist. The operator
  # may read and change every ConfigMap in them, and read their Deployments.
  namespaces: []

workloadIdentity:
  # Lets a NodeImageRepository read its bucket as the pod's AWS identity. Whoever may edit repositories can then read
  # images from any bucket that this identity may.
  enabled: false

serviceAccount:
  # For example eks.amazonaws.com/role-arn, which gives the pod that identity.
  annotations: {}

# What images are picked for, where a NodeImage does not say. An empty field is read from the cluster.
target:
  csp: ""
  region: ""
  attestationVariant: ""

# A label selector, such as "shard=a". This release then writes only to objects that match.
selector: ""

# How many statuses are written at once.
concurrency: 16

log:
  format: json
  level: info

oci:
  # Whether oci:// images may be used at all.
  enabled: true
  # If any, the only registries that may be used.
  allowedRegistries: []
  # A Secret in the release's namespace with a Docker config file, for images that name no pullSecretRef.
  authSecret:
    name: ""
    key: .dockerconfigjson

proxy:
  https: ""
  http: ""
  # Hosts that are reached directly. The API server always is.
  noProxy: []

# A ConfigMap in the release's namespace with PEM certificates to trust besides the image's roots.
extraCA:
  configMap: ""
  key: ca.crt

# Where probes and metrics are served. An IPv6 cluster needs the address "[::]".
listen:
  address: 0.0.0.0
  port: 8080

# One replica writes; the others stand by.
replicas: 2

podDisruptionBudget:
  # Has no effect with a single replica.
  enabled: true

resources:
  requests:
    cpu: 10m
    memory: 64Mi
  limits:
    memory: 256Mi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

podAnnotations: {}
podLabels: {}
extraEnv: []
priorityClassName: ""
nodeSelector:
  kubernetes.io/os: linux
tolerations: []
affinity: {}
# If empty, replicas prefer different nodes.
topologySpreadConstraints: []

userRoles:
  # ClusterRoles for people: a viewer, and an editor for each kind. The chart binds none of them.
  enabled: true
  # Adds them to Kubernetes' own roles: the viewer to view, the editor of images to edit, and the others to admin.
  aggregate: true

networkPolicy:
  enabled: false
  # The peers that may read metrics. If empty, any may.
  metricsFrom: []
  # DNS, HTTPS and the API server. Add the ports of your proxy and repositories.
  egress:
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
        - {protocol: TCP, port: 443}
        - {protocol: TCP, port: 6443}

# These two need the Prometheus operator's CRDs. Give them the labels that your Prometheus selects.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}
