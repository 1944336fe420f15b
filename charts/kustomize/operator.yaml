# Made by charts/generate from charts/nodeimage-operator. Do not edit.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
spec:
  maxUnavailable: 1
  # A broken operator must not hold up the draining of nodes.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nodeimage
      app.kubernetes.io/instance: "nodeimage"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-image-editor
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-pool-editor
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagepools]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-repository-editor
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagerepositories]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-rollout-editor
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimagerollouts]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-verifier-editor
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimageverifiers]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage-viewer
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts, nodeimagepools, nodeimageverifiers]
    verbs: [get, list, watch]
  # For nodeimage export and prune --cluster.
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get]
  # For nodeimage export, which judges a step by them.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeimage
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages, nodeimagerepositories, nodeimagerollouts]
    verbs: [get, list, watch]
  - apiGroups: [nodeimage.dev]
    resources: [nodeimages/status, nodeimagerepositories/status]
    verbs: [patch, update]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  - apiGroups: [update.edgeless.systems]
    resources: [nodeversions]
    resourceNames: [constellation-version]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeimage
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: nodeimage
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [secrets, configmaps]
    verbs: [list, watch]
  # RBAC cannot limit create by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeimage]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeimage-join
  namespace: "kube-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [join-config]
    verbs: [get, list, watch]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [join-service]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeimage-events
  namespace: "default"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
rules:
  # Events about cluster-scoped objects live in this namespace.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: nodeimage
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeimage-join
  namespace: "kube-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: nodeimage-join
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeimage-events
  namespace: "default"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: nodeimage-events
subjects:
  - kind: ServiceAccount
    name: nodeimage
    namespace: "nodeimage-system"
---
apiVersion: v1
kind: Service
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
spec:
  # Headless: each replica has its own metrics.
  clusterIP: None
  selector:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
  ports:
    - name: http
      port: 8080
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nodeimage
  namespace: "nodeimage-system"
  labels:
    app.kubernetes.io/name: nodeimage
    app.kubernetes.io/instance: "nodeimage"
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nodeimage
      app.kubernetes.io/instance: "nodeimage"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: nodeimage
        app.kubernetes.io/name: nodeimage
        app.kubernetes.io/version: 0.2.0
    spec:
      serviceAccountName: nodeimage
      # Service links would set NODEIMAGE_* variables, which the operator reads as flags.
      enableServiceLinks: false
      securityContext:
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: nodeimage
          image: "nodeimage:0.2.0"
          imagePullPolicy: IfNotPresent
          args:
            - run
            - --namespace=nodeimage-system
            - --listen=0.0.0.0:8080
            # Also with one replica, since two run during an update.
            - --leader-elect
            - --lease-name=nodeimage
            - --log-format=json
            - --log-level=info
            - --concurrency=16
          ports:
            - name: http
              containerPort: 8080
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
          terminationMessagePolicy: FallbackToLogsOnError
      nodeSelector:
        kubernetes.io/os: linux
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: nodeimage
              app.kubernetes.io/instance: "nodeimage"
