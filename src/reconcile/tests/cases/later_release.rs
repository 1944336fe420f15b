//! Specs, statuses and records with parts that this release cannot read.

use serde_json::{Value, json};

use super::parents::family_across_shards;
use super::rollout::with_a_step_due;
use super::script::{Script, WORKERS};
use crate::api::Reason;
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::constellation::record::APPLIED;
use crate::reconcile::tests::scene;
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

#[test]
fn a_rollout_with_an_unknown_field_takes_no_step() {
    let mut script = with_a_step_due();
    script.edit_rollout(&json!({"laterCondition": {"approvals": 2}}));
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False InvalidSpec");
    assert!(script.rollout_message().contains("\"laterCondition\""));
}

#[test]
fn an_unknown_field_at_any_depth_of_an_image_or_its_repository_is_named() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &json!({"target": {"later": true}}));
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False InvalidSpec");
    assert!(
        script
            .message(WORKERS, "Ready")
            .contains("\"target.later\"")
    );

    let mut script = Script::ready();
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.20.0", "andLater": true}]}));
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False InvalidRepository"
    );
    assert!(
        script
            .message(WORKERS, "Ready")
            .contains("revokedImages.0.andLater")
    );
}

/// An image that tracks a range and holds v2.24.1, with an output.
fn tracking() -> Script {
    let mut script = Script::with(scene::settings());
    script.repository.newest_listed = "v2.24.1".into();
    script.edit_repository(&json!({"allowUnsignedOutputs": true}));
    let output = json!({"namespace": scene::OUTPUT_NAMESPACE, "name": "image"});
    script.edit_image(
        WORKERS,
        &json!({"image": null, "track": {"versions": "~2.24"}, "output": output}),
    );
    script.settle(WORKERS);
    script.reconcile_output("image", Ok(()));
    script
}

fn with_a_later_register() -> Value {
    json!({"measurements": {"rtmr1": {"expected": "00"}}})
}

#[test]
fn a_range_keeps_its_floor_and_its_output_whichever_field_cannot_be_read() {
    for status in [
        json!({"resolved": with_a_later_register()}),
        json!({"resolved": with_a_later_register(), "highestVersion": {"version": "v2.24.1"}}),
        json!({"highestVersionFor": 7}),
        json!({"conditions": "later"}),
    ] {
        let mut script = tracking();
        script.repository.newest_listed = "v2.24.0".into();
        script.apply(Watch::IMAGES, WORKERS, &json!({"status": status}));
        script.reconciler.start_over(script.now);
        assert!(script.reconcile_output("image", Ok(())).actions.is_empty());

        let done = script.settle(WORKERS);
        assert_eq!(
            script.status(WORKERS)["resolved"]["version"],
            "v2.24.1",
            "{status}"
        );
        assert!(done.event_reasons().contains(&Reason::UnreadableStatus));
    }
}

#[test]
fn the_output_of_a_result_that_cannot_be_read_still_goes_with_a_revocation() {
    let mut script = tracking();
    script.apply(
        Watch::IMAGES,
        WORKERS,
        &json!({"status": {"resolved": with_a_later_register()}}),
    );
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.1"}]}));
    assert_eq!(
        script.reconcile_output("image", Ok(())).actions,
        ["removed"]
    );
}

#[test]
fn a_result_with_a_name_that_cannot_be_read_does_not_pass_for_unrevoked() {
    let mut script = with_a_step_due();
    script.apply(
        Watch::IMAGES,
        WORKERS,
        &json!({"status": {"basis": {"otherNames": ["later:v2"]}}}),
    );
    assert!(script.reconcile_rollout().actions.is_empty());
    assert!(script.rollout_message().contains("may be revoked"));
}

#[test]
fn no_step_is_taken_while_the_record_of_the_last_cannot_be_read_even_by_force() {
    let mut script = with_a_step_due();
    let record = json!({"configBefore": {"digest": "later"}}).to_string();
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &json!({"metadata": {"annotations": {APPLIED: record}}}),
    );
    script.edit_rollout(&json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}));
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False InvalidCluster");
    assert!(script.rollout_message().contains(APPLIED));
}

#[test]
fn a_node_version_whose_status_cannot_be_read_does_not_count_as_idle() {
    let mut script = with_a_step_due();
    script.apply(
        Watch::NODE_VERSION,
        NODE_VERSION,
        &json!({"status": {"activeclusterversionupgrade": "yes"}}),
    );
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False UpgradeInProgress");
    assert!(script.rollout_message().contains("cannot be read"));
}

#[test]
fn the_output_of_a_result_that_cannot_be_read_outlasts_an_outage() {
    for status in [
        json!({"resolved": with_a_later_register()}),
        json!({"basis": {"request": {}}}),
    ] {
        let mut script = tracking();
        script.repository.is_down = true;
        script.apply(Watch::IMAGES, WORKERS, &json!({"status": status}));
        script.reconciler.start_over(script.now);
        script.settle(WORKERS);
        assert_eq!(
            script.condition(WORKERS, "Ready"),
            "False RepositoryUnavailable"
        );
        assert_eq!(script.status(WORKERS)["highestVersion"], "v2.24.1");
        script.pass(timing::OUTPUT_GRACE_PERIOD);
        assert!(script.reconcile_output("image", Ok(())).actions.is_empty());
    }
}

#[test]
fn a_child_keeps_all_while_its_parent_cannot_be_read_until_that_is_revoked() {
    let mut script = family_across_shards();
    script.apply(
        Watch::IMAGES,
        "base",
        &json!({"status": {"resolved": with_a_later_register()}}),
    );
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Fresh"), "False ParentNotReady");
    assert!(
        script
            .reconcile_output("image", Ok(()))
            .wakes_after
            .is_none()
    );
    assert!(script.find(scene::OUTPUTS, "image").is_some());
    assert!(script.reconcile_rollout().actions.is_empty());

    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    assert_eq!(
        script.reconcile_output("image", Ok(())).actions,
        ["removed"]
    );
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False ParentNotReady");
}
