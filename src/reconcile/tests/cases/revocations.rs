//! What a revocation does to images and to the rollout.

use std::time::Duration;

use serde_json::{Value, json};

use super::ranges::{list_up_to, tracking, version};
use super::rollout::{with_a_step_begun, with_a_step_due};
use super::script::{Script, WORKERS};
use crate::api::Reason;
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::reconcile::image::inputs::Inputs;
use crate::reconcile::tests::scene;
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

const REVOKED: &str = "False ImageRevoked";

fn revoke(script: &mut Script, images: &[&str]) {
    let entry = |image: &&str| json!({"image": image, "reason": "a debug shell"});
    let entries: Vec<_> = images.iter().map(entry).collect();
    script.edit_repository(&json!({"revokedImages": entries}));
}

/// The floor that the repository is asked to keep to.
fn floor(script: &Script) -> String {
    let cluster = &script.reconciler.cluster;
    let image = cluster.images.get(WORKERS).unwrap();
    let inputs = Inputs::of(cluster, WORKERS, image, script.now.date).unwrap();
    inputs.bounds.floor.unwrap().to_string()
}

fn move_the_cluster_to(script: &mut Script, version: &str) {
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &scene::expecting(version, 0),
    );
    script.apply(Watch::NODE_VERSION, NODE_VERSION, &scene::running(version));
    script.apply(Watch::NODES, "node", &scene::node_with(version));
}

#[test]
fn a_named_image_loses_its_result_at_once_and_without_a_check() {
    for other_trouble in [json!({}), json!({"secretRef": {"name": "missing"}})] {
        let mut script = with_a_step_due();
        revoke(&mut script, &["2.24.1"]);
        script.edit_repository(&other_trouble);
        let done = script.reconcile(WORKERS);
        assert!(done.checks.is_empty());
        assert_eq!(
            done.event_reasons(),
            [Reason::ImageRevoked, Reason::ResultWithdrawn]
        );
        assert_eq!(
            script.message(WORKERS, "Stalled"),
            "v2.24.1 is revoked (a debug shell)"
        );
        assert_eq!(script.condition(WORKERS, "Deployed"), "");
    }
}

#[test]
fn an_image_is_verified_anew_once_its_revocation_is_lifted() {
    let mut script = Script::ready();
    revoke(&mut script, &["v2.24.0"]);
    script.reconcile(WORKERS);
    revoke(&mut script, &[]);
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Deployed"), "True Deployed");
}

#[test]
fn a_range_gives_the_revocation_as_its_reason_during_an_outage_and_falls_back_after_it() {
    let mut script = tracking(None);
    list_up_to(&mut script, "v2.24.2");
    script.repository.is_down = true;
    revoke(&mut script, &["v2.24.2"]);
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), REVOKED);
    assert!(
        script
            .message(WORKERS, "Ready")
            .contains("(a debug shell), and no other")
    );
    assert_eq!(script.status(WORKERS)["highestVersion"], "v2.24.2");

    script.repository.is_down = false;
    script.pass(timing::OUTAGE_RETRY.first);
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.1");
}

#[test]
fn a_range_falls_no_further_than_the_last_unrevoked_version_that_it_held() {
    let mut script = tracking(None);
    for newest in ["v2.24.2", "v2.24.4", "v2.24.5"] {
        list_up_to(&mut script, newest);
    }
    revoke(&mut script, &["v2.24.4", "v2.24.5"]);
    script.repository.forged = Some("v2.24.2");
    list_up_to(&mut script, "v2.24.1");
    assert_eq!(script.condition(WORKERS, "Ready"), "False SignatureInvalid");

    script.repository.forged = None;
    list_up_to(&mut script, "v2.24.1");
    assert_eq!(version(&script), "v2.24.2");
    assert_eq!(
        script.status(WORKERS)["earlierVersions"],
        json!(["v2.24.1"])
    );
    list_up_to(&mut script, "v2.24.5");
    assert_eq!(version(&script), "v2.24.3");
}

#[test]
fn a_range_that_held_no_other_version_stays_in_the_minor_of_the_revoked_one() {
    let mut script = tracking(None);
    revoke(&mut script, &["v2.24.1"]);
    assert_eq!(floor(&script), "2.24.0-0");
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.0");
}

#[test]
fn a_status_of_an_earlier_release_bounds_the_fall_by_its_previous_result() {
    let mut script = tracking(None);
    list_up_to(&mut script, "v2.24.3");
    script.apply(
        Watch::IMAGES,
        WORKERS,
        &json!({"status": {"earlierVersions": null}}),
    );
    assert!(!script.reconcile(WORKERS).has_written);
    revoke(&mut script, &["v2.24.3"]);
    assert_eq!(floor(&script), "2.24.1");
}

#[test]
fn a_range_does_not_fall_below_what_its_status_had_room_for() {
    let mut script = tracking(None);
    let held: Vec<_> = (2..40).map(|patch| format!("v2.24.{patch}")).collect();
    for newest in &held {
        list_up_to(&mut script, newest);
    }
    revoke(
        &mut script,
        &held.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    assert_eq!(floor(&script), "2.24.7");
}

#[test]
fn a_revocation_lets_no_waiting_version_in_early() {
    for (revoked, meanwhile) in [
        (&["v2.24.1"][..], json!("v2.24.0")),
        (&["v2.24.0", "v2.24.1"], Value::Null),
    ] {
        let mut script = tracking(Some("10m"));
        list_up_to(&mut script, "v2.24.2");
        revoke(&mut script, revoked);
        script.settle(WORKERS);
        assert_eq!(*version(&script), meanwhile);
        script.pass(Duration::from_mins(10));
        script.settle(WORKERS);
        assert_eq!(version(&script), "v2.24.2");
    }
}

#[test]
fn no_step_begins_towards_a_revoked_image_even_if_forced_and_before_its_status_changes() {
    let mut script = with_a_step_due();
    script.edit_rollout(&json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}));
    revoke(&mut script, &["v2.24.1"]);
    assert!(script.reconcile_rollout().actions.is_empty());
    script.reconcile(WORKERS);
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False ImageRefused");
}

#[test]
fn a_half_written_step_towards_a_revoked_image_is_undone() {
    let mut script = with_a_step_begun();
    revoke(&mut script, &["v2.24.1"]);
    assert_eq!(
        script.reconcile_rollout().actions,
        ["Fence", "RestoreMeasurements"]
    );
}

#[test]
fn an_unreadable_entry_leaves_results_in_place_but_stops_the_rollout() {
    let mut script = with_a_step_due();
    revoke(&mut script, &["v2.24"]);
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Fresh"),
        "False InvalidRepository"
    );
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False InvalidRepository");
}

#[test]
fn a_cluster_on_a_revoked_image_says_so_and_goes_back_only_by_force() {
    let mut script = tracking(None);
    move_the_cluster_to(&mut script, "v2.24.1");
    revoke(&mut script, &["v2.24.1"]);
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Deployed"), REVOKED);
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), REVOKED);
    assert_eq!(
        script.rollout_message(),
        "the cluster runs a revoked image: v2.24.1 is revoked (a debug shell); the cluster is at \
         v2.24.1, newer than v2.24.0. To go back, set force: {from: v2.24.1, to: v2.24.0}"
    );

    script.edit_rollout(&json!({"force": {"from": "v2.24.1", "to": "v2.24.0"}}));
    script.reconcile_rollout();
    script.reconcile(WORKERS);
    assert_eq!(script.rollout_message(), "0 of 1 nodes run v2.24.0");
    assert_eq!(script.condition(WORKERS, "Deployed"), "True Deployed");
}

#[test]
fn a_cluster_leaves_a_revoked_image_forwards_without_force() {
    let mut script = Script::ready();
    revoke(&mut script, &["v2.24.0"]);
    script.reconcile(WORKERS);
    script.reconcile_rollout();
    assert_eq!(script.condition(WORKERS, "Deployed"), REVOKED);
    assert_eq!(script.rollout_ready(), REVOKED);

    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.settle(WORKERS);
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False RollingOut");
}

#[test]
fn revoking_the_debug_image_of_the_running_version_raises_no_alarm() {
    for image in ["v2.24.0", "v2.24.1"] {
        let mut script = Script::new();
        script.edit_image(WORKERS, &json!({"image": image}));
        revoke(&mut script, &["stream/debug/v2.24.0"]);
        script.settle(WORKERS);
        assert_ne!(script.condition(WORKERS, "Deployed"), REVOKED);
    }
}
