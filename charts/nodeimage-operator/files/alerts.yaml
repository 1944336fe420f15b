# A plain Prometheus rule file. The chart replaces each job matcher with its release's job and namespace.
groups:
  - name: nodeimage
    rules:
      - alert: NodeImageNotReady
        expr: |
          max by (cluster, namespace, job, kind, reason) (
            nodeimage_objects{
              job="nodeimage", state=~"pending|retrying|refused",
              reason!~"Suspended|RollingOut|OutsideWindow|AwaitingStage|ProgressDeadlineExceeded"
            }
          ) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value }} {{ $labels.kind }} not ready: {{ $labels.reason }}'
          description: The message of the Ready condition says what to do.

      # Replacing nodes takes long and moves the operator itself, so this bridges the gaps between leaders.
      # A pool may take weeks, and has only its progressDeadline.
      - alert: NodeImageRolloutSlow
        expr: |
          max by (cluster, namespace, job) (
            max_over_time(nodeimage_objects{job="nodeimage", kind!="NodeImagePool", reason="RollingOut"}[10m])
          ) > 0
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: Nodes have been under replacement for six hours
          description: See status.progress of the NodeImageRollout, and the cluster's NodeVersion.

      - alert: NodeImageRolloutStalled
        expr: max by (cluster, namespace, job) (nodeimage_objects{job="nodeimage", reason="ProgressDeadlineExceeded"}) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No further node has got the image within a rollout's or a pool's progressDeadline
          description: New nodes may be unable to join. That object's message names what it is waiting for.

      - alert: NodeImageStale
        expr: |
          max by (cluster, namespace, job, kind, reason) (nodeimage_objects{job="nodeimage", state="stale", reason!="Suspended"}) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: '{{ $value }} {{ $labels.kind }} not confirmed for an hour: {{ $labels.reason }}'
          description: The last verified result still stands. The message of the Fresh condition says what failed.

      - alert: NodeImageSignatureRefused
        expr: |
          sum by (cluster, namespace, job, kind, reason) (max without (instance, pod) (nodeimage_objects{
            job="nodeimage", state=~"refused|stale",
            reason=~"SignatureMissing|SignatureInvalid|NotLogged|IntentNotMet|DocumentMismatch|DigestMismatch"
          })) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $value }} {{ $labels.kind }} failed verification: {{ $labels.reason }}'
          description: Either the repository was tampered with, or its keys and intents are not the ones configured.

      - alert: NodeImageMeasurementDrift
        expr: max by (cluster, namespace, job) (nodeimage_drifted_images{job="nodeimage"}) > 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: The cluster expects other measurements than the signed ones
          description: The message of the NodeImage's Deployed condition says what differs.

      - alert: NodeImageRevokedImageRunning
        expr: max by (cluster, namespace, job) (nodeimage_runs_revoked_image{job="nodeimage"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The cluster runs a revoked image
          description: The message of the NodeImage's Deployed condition says why it is revoked. Move to another image.

      - alert: NodeImagePoolUnapprovedMachines
        expr: max by (cluster, namespace, job, pool, reason) (nodeimage_unapproved_machines{job="nodeimage"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $value }} machines of the pool {{ $labels.pool }} run an image that is not approved: {{ $labels.reason }}'
          description: The message of the NodeImagePool's ImagesApproved condition names them.

      - alert: NodeImageVerifierShutsMachinesOut
        expr: max by (cluster, namespace, job, verifier) (nodeimage_shuts_machines_out{job="nodeimage"}) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A pool has an image that the verifier {{ $labels.verifier }} does not allow
          description: Machines on it get no secrets. The message of the verifier's MachinesAllowed condition names it.

      # A restore may bring a verifier back well before its pools.
      - alert: NodeImageVerifierMissingPool
        expr: max by (cluster, namespace, job, verifier, pool) (nodeimage_missing_pools{job="nodeimage"}) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: The verifier {{ $labels.verifier }} still allows the images of the pool {{ $labels.pool }}, which is gone
          description: Restore the pool, or list it in the verifier's spec.releasedPools once its machines are gone.

      - alert: NodeImageMaintenanceDue
        expr: |
          min by (cluster, namespace, job, reason) (nodeimage_maintenance_due_timestamp_seconds{job="nodeimage"}) - time() < 7 * 86400
        for: 15m
        labels:
          severity: info
        annotations:
          summary: 'An image reaches {{ $labels.reason }} within seven days'
          description: Move to a newer image before its Maintained condition turns False.

      - alert: NodeImageUnmaintained
        expr: max by (cluster, namespace, job, reason) (nodeimage_unmaintained_images{job="nodeimage"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value }} NodeImage no longer maintained: {{ $labels.reason }}'
          description: Move to a newer image. The message of the Maintained condition says what ran out.

      - alert: NodeImageStatusUnwritten
        expr: max by (cluster, namespace, job) (nodeimage_unwritten_statuses{job="nodeimage"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The operator cannot write {{ $value }} statuses
          description: An image whose key was removed may still be Ready. The leader's /readyz says why.

      - alert: NodeImageOutputUnwritten
        expr: max by (cluster, namespace, job) (nodeimage_unwritten_outputs{job="nodeimage"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The operator cannot write or remove {{ $value }} outputs
          description: A ConfigMap may still hold a revoked image. The NodeImage's OutputWritten condition says why.

      - alert: NodeImageOutputRefused
        expr: max by (cluster, namespace, job, reason) (nodeimage_refused_outputs{job="nodeimage"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value }} outputs are not written: {{ $labels.reason }}'
          description: What reads their ConfigMaps gets no image. The NodeImage's OutputWritten condition says why.

      # Only a leader exports the gauges above, so without one every other alert is silent.
      - alert: NodeImageNoLeader
        # The last part is for a cluster that falls silent while others still write to the same Prometheus.
        expr: |
          max by (cluster, namespace, job) (nodeimage_leader{job="nodeimage"}) == 0
          or absent(nodeimage_leader{job="nodeimage"})
          or (
            max by (cluster, namespace, job) (max_over_time(nodeimage_leader{job="nodeimage", cluster!=""}[1d]))
            unless max by (cluster, namespace, job) (nodeimage_leader{job="nodeimage"})
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No replica of the operator is known to lead
          description: Nothing is checked or reported. See the pods, their logs, the Lease and the scrape targets.
