//! Revoking one image, and keeping the key that signed the others.

use nodeimage_testkit::cluster::condition;
use nodeimage_testkit::{Reply, until};
use serde_json::{Value, json};

use crate::constellation::{Constellation, WORKERS};
use crate::export::{Workspace, config_file};
use crate::stage::{REPOSITORY, ROLLOUT, Stage};

pub fn revoke(stage: &Stage, images: &[&str]) {
    let entry = |image| json!({"image": image, "reason": "boots with a debug shell"});
    let entries: Value = images.iter().map(entry).collect();
    stage.edit(REPOSITORY, json!({"revokedImages": entries}));
}

#[test]
fn a_revoked_image_loses_its_result_during_an_outage_and_others_keep_theirs() {
    let stage = Stage::aws(&["v2.24.0", "v2.24.1"]);
    let _operator = stage.operator("");
    let good = stage.add_image("good", json!({"image": "v2.24.0"}));
    let bad = stage.add_image("bad", json!({"image": "ref/-/stream/stable/v2.24.1"}));
    let kept = stage.resolved(&good);
    stage.resolved(&bad);

    stage.server.always(Reply::status(503));
    revoke(&stage, &[" 2.24.1"]);
    assert!(
        stage
            .says(&bad, "ImageRevoked")
            .contains("v2.24.1 is revoked (boots with a debug shell)")
    );
    assert_eq!(stage.recheck(&good)["status"]["resolved"], kept);

    stage.server.behave();
    revoke(&stage, &[]);
    stage.says(&bad, "Verified");
}

#[test]
fn a_range_falls_back_but_the_nodes_follow_only_with_force() {
    let cluster = Constellation::with_rollout(&["v2.24.1", "v2.23.9"]);
    cluster.repo.list(&["v2.24.0"]);
    cluster.edit(WORKERS, json!({"image": null, "track": {"versions": "2"}}));
    let operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "Deployed");
    cluster.repo.list(&["v2.24.1", "v2.24.0"]);
    cluster.recheck(WORKERS);
    cluster.arrives_at("v2.24.1");
    cluster.replace_all_nodes();

    // The lists now offer only what is older than the last good version.
    cluster.repo.list(&["v2.24.1", "v2.23.9"]);
    revoke(&cluster, &["v2.24.1"]);
    let fallen = cluster.wait(WORKERS, "the last good version", |image| {
        image["status"]["resolved"]["version"] == "v2.24.0"
    });
    assert_eq!(condition(&fallen, "Deployed")["reason"], "ImageRevoked");
    assert_eq!(
        cluster.says(ROLLOUT, "ImageRevoked"),
        "the cluster runs a revoked image: v2.24.1 is revoked (boots with a debug shell); the cluster is at \
         v2.24.1, newer than v2.24.0. To go back, set force: {from: v2.24.1, to: v2.24.0}"
    );
    until("the metric", || operator.metric("runs_revoked_image") > 0.0);

    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.1", "to": "v2.24.0"}}),
    );
    cluster.arrives_at("v2.24.0");
    cluster.replace_all_nodes();
    cluster.shows(WORKERS, "Deployed", "Deployed");
}

#[test]
fn neither_export_nor_a_forced_rollout_goes_to_an_image_that_was_revoked_while_no_operator_ran() {
    let cluster = Constellation::new("--set rollout.enabled=true", &["v2.24.1"]);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let operator = cluster.operator("");
    cluster.resolved(WORKERS);
    drop(operator);
    let config = config_file("v2.24.0", "aws", "aws-sev-snp");
    let workspace = Workspace::with(&cluster, &config);

    revoke(&cluster, &["v2.24"]);
    workspace.export("workers").fails("InvalidRepository");
    revoke(&cluster, &["v2.24.1"]);
    workspace.export("workers").fails("ImageRevoked");
    workspace.export("workers --force").fails("ImageRevoked");
    assert_eq!(workspace.config(), config);

    let before = cluster.both();
    cluster.add_rollout();
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}),
    );
    let _operator = cluster.operator("--rollout");
    assert!(
        cluster
            .says(ROLLOUT, "ImageRefused")
            .contains("v2.24.1 is revoked")
    );
    assert_eq!(cluster.both(), before);
}
