# promtool test rules e2e/alerts_test.yaml
rule_files:
  - ../charts/nodeimage-operator/files/alerts.yaml
evaluation_interval: 1m

tests:
  - name: an object that stays without a result alerts, unless it is suspended, rolling out or another release's
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="refused", reason="ImageNotFound"}
        values: 2x30
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="retrying", reason="RepositoryUnavailable"}
        values: 1x10 stale
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="refused", reason="Suspended"}
        values: 1x30
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="ready", reason="Verified"}
        values: 9x30
      - series: nodeimage_objects{job="nodeimage", kind="NodeImageRollout", state="retrying", reason="RollingOut"}
        values: 1x30
      - series: nodeimage_objects{job="nodeimage", kind="NodeImageRollout", state="retrying", reason="OutsideWindow"}
        values: 1x30
      - series: nodeimage_objects{job="other", kind="NodeImage", state="refused", reason="InvalidSpec"}
        values: 1x30
    alert_rule_test:
      - {alertname: NodeImageNotReady, eval_time: 14m}
      - alertname: NodeImageNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage, kind: NodeImage, reason: ImageNotFound}
            exp_annotations:
              summary: "2 NodeImage not ready: ImageNotFound"
              description: The message of the Ready condition says what to do.
      - {alertname: NodeImageSignatureRefused, eval_time: 15m}

  - name: a slow rollout alerts across a change of leader
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", pod="a", kind="NodeImageRollout", state="retrying", reason="RollingOut"}
        values: 1x100 stale
      - series: nodeimage_objects{job="nodeimage", pod="b", kind="NodeImageRollout", state="retrying", reason="RollingOut"}
        values: _x104 1x300
    alert_rule_test:
      - {alertname: NodeImageRolloutSlow, eval_time: 5h59m}
      - alertname: NodeImageRolloutSlow
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage}
            exp_annotations:
              summary: Nodes have been under replacement for six hours
              description: See status.progress of the NodeImageRollout, and the cluster's NodeVersion.

  - name: a rollout past its deadline has an alert of its own, until nodes move again
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", kind="NodeImageRollout", state="refused", reason="ProgressDeadlineExceeded"}
        values: 1x20 stale
    alert_rule_test:
      - alertname: NodeImageRolloutStalled
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: No further node has got the image within a rollout's or a pool's progressDeadline
              description: New nodes may be unable to join. That object's message names what it is waiting for.
      - {alertname: NodeImageNotReady, eval_time: 20m}
      - {alertname: NodeImageRolloutStalled, eval_time: 22m}

  - name: an outage makes a result stale after an hour, and nothing else
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="stale", reason="RepositoryUnavailable"}
        values: 3x70
    alert_rule_test:
      - {alertname: NodeImageStale, eval_time: 59m}
      - alertname: NodeImageStale
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage, kind: NodeImage, reason: RepositoryUnavailable}
            exp_annotations:
              summary: "3 NodeImage not confirmed for an hour: RepositoryUnavailable"
              description: The last verified result still stands. The message of the Fresh condition says what failed.
      - {alertname: NodeImageNotReady, eval_time: 1h}
      - {alertname: NodeImageSignatureRefused, eval_time: 1h}

  - name: a bad signature alerts whether or not an earlier result stands
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="refused", reason="SignatureInvalid"}
        values: 1x5
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="stale", reason="SignatureInvalid"}
        values: 2x5
      - series: nodeimage_objects{job="nodeimage", kind="NodeImage", state="stale", reason="DigestMismatch"}
        values: 1x5
    alert_rule_test:
      - {alertname: NodeImageSignatureRefused, eval_time: 1m}
      - alertname: NodeImageSignatureRefused
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage, kind: NodeImage, reason: SignatureInvalid}
            exp_annotations:
              summary: "3 NodeImage failed verification: SignatureInvalid"
              description: Either the repository was tampered with, or its keys and intents are not the ones configured.
          - exp_labels: {severity: critical, job: nodeimage, kind: NodeImage, reason: DigestMismatch}
            exp_annotations:
              summary: "1 NodeImage failed verification: DigestMismatch"
              description: Either the repository was tampered with, or its keys and intents are not the ones configured.

  - name: a revoked image alerts while the cluster runs it
    interval: 1m
    input_series:
      - series: nodeimage_runs_revoked_image{job="nodeimage"}
        values: 1x5 0x5
    alert_rule_test:
      - alertname: NodeImageRevokedImageRunning
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: The cluster runs a revoked image
              description: The message of the NodeImage's Deployed condition says why it is revoked. Move to another image.
      - {alertname: NodeImageRevokedImageRunning, eval_time: 7m}

  - name: an output that cannot be written alerts
    interval: 1m
    input_series:
      - series: nodeimage_unwritten_outputs{job="nodeimage"}
        values: 2x5 0x5
    alert_rule_test:
      - alertname: NodeImageOutputUnwritten
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: The operator cannot write or remove 2 outputs
              description: A ConfigMap may still hold a revoked image. The NodeImage's OutputWritten condition says why.
      - {alertname: NodeImageOutputUnwritten, eval_time: 7m}

  - name: drift alerts while it lasts
    interval: 1m
    input_series:
      - series: nodeimage_drifted_images{job="nodeimage"}
        values: 0x19 1x19 0x5
    alert_rule_test:
      - {alertname: NodeImageMeasurementDrift, eval_time: 34m}
      - alertname: NodeImageMeasurementDrift
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: The cluster expects other measurements than the signed ones
              description: The message of the NodeImage's Deployed condition says what differs.
      - {alertname: NodeImageMeasurementDrift, eval_time: 41m}

  - name: maintenance alerts a week ahead, and once it is overdue
    interval: 1m
    input_series:
      # Seven days and half an hour, and thirty days.
      - series: nodeimage_maintenance_due_timestamp_seconds{job="nodeimage", reason="ReplacementOverdue"}
        values: 606600x60
      - series: nodeimage_maintenance_due_timestamp_seconds{job="nodeimage", reason="EndOfLife"}
        values: 2592000x60
      - series: nodeimage_unmaintained_images{job="nodeimage", reason="ReferenceExpired"}
        values: 1x60
    alert_rule_test:
      - {alertname: NodeImageMaintenanceDue, eval_time: 40m}
      - alertname: NodeImageMaintenanceDue
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: info, job: nodeimage, reason: ReplacementOverdue}
            exp_annotations:
              summary: An image reaches ReplacementOverdue within seven days
              description: Move to a newer image before its Maintained condition turns False.
      - {alertname: NodeImageUnmaintained, eval_time: 14m}
      - alertname: NodeImageUnmaintained
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage, reason: ReferenceExpired}
            exp_annotations:
              summary: "1 NodeImage no longer maintained: ReferenceExpired"
              description: Move to a newer image. The message of the Maintained condition says what ran out.

  - name: a failover is quiet, but only standbys or no replicas at all are not
    interval: 1m
    input_series:
      - series: nodeimage_leader{job="nodeimage", pod="a"}
        values: 1x9 0x29 stale
      - series: nodeimage_leader{job="nodeimage", pod="b"}
        values: 0x10 1x8 0x19 stale
      - series: nodeimage_leader{job="other", pod="c"}
        values: 1x60
    alert_rule_test:
      - {alertname: NodeImageNoLeader, eval_time: 16m}
      - alertname: NodeImageNoLeader
        eval_time: 25m
        exp_alerts: &leaderless
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: No replica of the operator is known to lead
              description: Nothing is checked or reported. See the pods, their logs, the Lease and the scrape targets.
      - {alertname: NodeImageNoLeader, eval_time: 55m, exp_alerts: *leaderless}

  - name: statuses that stay unwritten alert, and a brief failure does not
    interval: 1m
    input_series:
      - series: nodeimage_unwritten_statuses{job="nodeimage"}
        values: 1 0 0 3x5
    alert_rule_test:
      - {alertname: NodeImageStatusUnwritten, eval_time: 4m}
      - alertname: NodeImageStatusUnwritten
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage}
            exp_annotations:
              summary: The operator cannot write 3 statuses
              description: An image whose key was removed may still be Ready. The leader's /readyz says why.

  - name: an output that stays refused alerts with its reason
    interval: 1m
    input_series:
      - series: nodeimage_refused_outputs{job="nodeimage", reason="ReferenceUnsigned"}
        values: 2x20
    alert_rule_test:
      - {alertname: NodeImageOutputRefused, eval_time: 14m}
      - alertname: NodeImageOutputRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage, reason: ReferenceUnsigned}
            exp_annotations:
              summary: '2 outputs are not written: ReferenceUnsigned'
              description: What reads their ConfigMaps gets no image. The NodeImage's OutputWritten condition says why.

  - name: each of several clusters has alerts of its own
    interval: 1m
    input_series:
      - series: nodeimage_leader{job="nodeimage", cluster="east"}
        values: 1x30
      - series: nodeimage_leader{job="nodeimage", cluster="west"}
        values: 1x5 stale
      - series: nodeimage_runs_revoked_image{job="nodeimage", cluster="east"}
        values: 1x30
    alert_rule_test:
      - alertname: NodeImageNoLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage, cluster: west}
            exp_annotations:
              summary: No replica of the operator is known to lead
              description: Nothing is checked or reported. See the pods, their logs, the Lease and the scrape targets.
      - alertname: NodeImageRevokedImageRunning
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage, cluster: east}
            exp_annotations:
              summary: The cluster runs a revoked image
              description: The message of the NodeImage's Deployed condition says why it is revoked. Move to another image.

  - name: a pool may be slow or wait for its stage, and may run no foreign image
    interval: 1m
    input_series:
      - series: nodeimage_objects{job="nodeimage", kind="NodeImagePool", state="retrying", reason="RollingOut"}
        values: 1x500
      - series: nodeimage_objects{job="nodeimage", kind="NodeImagePool", state="retrying", reason="AwaitingStage"}
        values: 1x500
      - series: nodeimage_unapproved_machines{job="nodeimage", pool="workers", reason="ForeignImage"}
        values: 3x10
    alert_rule_test:
      - {alertname: NodeImageRolloutSlow, eval_time: 7h, exp_alerts: []}
      - {alertname: NodeImageNotReady, eval_time: 7h, exp_alerts: []}
      - alertname: NodeImagePoolUnapprovedMachines
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage, pool: workers, reason: ForeignImage}
            exp_annotations:
              summary: '3 machines of the pool workers run an image that is not approved: ForeignImage'
              description: The message of the NodeImagePool's ImagesApproved condition names them.

  - name: a pool that a restore brings back in time raises no alert, and one that stays away does
    interval: 1m
    input_series:
      - series: nodeimage_missing_pools{job="nodeimage", verifier="trustee", pool="restored"}
        values: 1x30
      - series: nodeimage_missing_pools{job="nodeimage", verifier="trustee", pool="deleted"}
        values: 1x90
    alert_rule_test:
      - alertname: NodeImageVerifierMissingPool
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, job: nodeimage, verifier: trustee, pool: deleted}
            exp_annotations:
              summary: The verifier trustee still allows the images of the pool deleted, which is gone
              description: Restore the pool, or list it in the verifier's spec.releasedPools once its machines are gone.

  - name: only a verifier that lacks a pool's image raises the alert for that
    interval: 1m
    input_series:
      - series: nodeimage_shuts_machines_out{job="nodeimage", verifier="good"}
        values: 0x10
      - series: nodeimage_shuts_machines_out{job="nodeimage", verifier="trustee"}
        values: 1x10
    alert_rule_test:
      - alertname: NodeImageVerifierShutsMachinesOut
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: nodeimage, verifier: trustee}
            exp_annotations:
              summary: A pool has an image that the verifier trustee does not allow
              description: Machines on it get no secrets. The message of the verifier's MachinesAllowed condition names it.
