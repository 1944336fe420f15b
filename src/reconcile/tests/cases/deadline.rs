//! When an upgrade that stands still is reported.

use std::time::Duration;

use serde_json::json;

use super::rollout::with_a_step_due;
use super::script::{Script, WORKERS};
use crate::api::Reason;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene;
use crate::reconcile::watch::{Watch, WatchEvent};

const EXCEEDED: &str = "False ProgressDeadlineExceeded";

/// Three nodes that are to get v2.24.1, with a deadline of ten minutes.
fn rolling_out() -> Script {
    let mut script = with_a_step_due();
    for name in ["second", "third"] {
        script.apply(Watch::NODES, name, &scene::node_with("v2.24.0"));
    }
    script.edit_rollout(&json!({"progressDeadline": "10m"}));
    let done = script.reconcile_rollout();
    assert_eq!(done.wakes_after, Some(Duration::from_mins(10)));
    script
}

fn ready_after(script: &mut Script, minutes: u64) -> String {
    script.pass(Duration::from_mins(minutes));
    script.reconcile_rollout();
    script.rollout_ready()
}

fn replace(script: &mut Script, node: &str) {
    script.apply(Watch::NODES, node, &scene::node_with("v2.24.1"));
    script.reconcile_rollout();
}

#[test]
fn an_upgrade_that_stands_still_is_stalled_and_nothing_is_undone() {
    let mut script = rolling_out();
    script.pass(Duration::from_mins(10));
    let done = script.reconcile_rollout();
    assert!(done.actions.is_empty());
    assert_eq!(done.event_reasons(), [Reason::ProgressDeadlineExceeded]);
    assert_eq!(script.rollout_status()["conditions"][1]["type"], "Stalled");
    assert_eq!(
        script.rollout_message(),
        "no further node has got v2.24.1 since 2027-01-15T08:00:00Z, which is longer than \
         progressDeadline: 0 of 3 nodes run v2.24.1"
    );
    script.pass(Duration::from_mins(10));
    assert!(!script.reconcile_rollout().has_written);
}

#[test]
fn each_further_node_clears_the_stall_and_starts_the_time_anew() {
    let mut script = rolling_out();
    assert_eq!(ready_after(&mut script, 10), EXCEEDED);
    replace(&mut script, "node");
    assert_eq!(ready_after(&mut script, 9), "False RollingOut");
    assert_eq!(ready_after(&mut script, 1), EXCEEDED);

    replace(&mut script, "second");
    replace(&mut script, "third");
    assert_eq!(script.rollout_ready(), "True Deployed");
    assert!(script.rollout_status()["lastProgress"].is_null());
}

#[test]
fn a_node_that_leaves_is_no_progress_but_the_next_that_arrives_is() {
    let mut script = rolling_out();
    replace(&mut script, "second");
    script.pass(Duration::from_mins(9));
    script.delete(Watch::NODES, "second");
    assert_eq!(ready_after(&mut script, 1), EXCEEDED);
    replace(&mut script, "third");
    assert_eq!(script.rollout_ready(), "False RollingOut");
}

#[test]
fn neither_a_new_leader_nor_a_newer_image_starts_the_time_anew() {
    let mut script = rolling_out();
    script.pass(Duration::from_mins(5));
    script.reconciler.start_over(script.now);
    script.edit_image(WORKERS, &json!({"image": "v2.24.2"}));
    assert_eq!(ready_after(&mut script, 0), "False ImageNotReady");
    script.settle(WORKERS);
    assert_eq!(ready_after(&mut script, 4), "False UpgradeInProgress");
    assert_eq!(ready_after(&mut script, 1), EXCEEDED);
}

#[test]
fn a_forced_step_out_of_a_stall_has_its_own_time() {
    let mut script = rolling_out();
    replace(&mut script, "node");
    assert_eq!(ready_after(&mut script, 10), EXCEEDED);
    script.edit_image(WORKERS, &json!({"image": "v2.24.2"}));
    script.settle(WORKERS);
    script.edit_rollout(&json!({"force": {"from": "v2.24.1", "to": "v2.24.2"}}));
    assert_eq!(ready_after(&mut script, 0), "False RollingOut");
}

#[test]
fn while_the_nodes_cannot_be_seen_a_stall_is_neither_reported_nor_cleared() {
    let mut script = rolling_out();
    script.observe(Watch::NODES, WatchEvent::Failed(error(500)));
    assert_eq!(ready_after(&mut script, 10), "False RollingOut");
    script.observe(Watch::NODES, WatchEvent::Accepted);
    assert_eq!(ready_after(&mut script, 0), EXCEEDED);
    script.observe(Watch::NODES, WatchEvent::Failed(error(500)));
    assert_eq!(ready_after(&mut script, 0), EXCEEDED);
}

#[test]
fn without_a_deadline_an_upgrade_may_take_any_time() {
    let mut script = rolling_out();
    script.edit_rollout(&json!({"progressDeadline": null}));
    assert_eq!(ready_after(&mut script, 10_000), "False RollingOut");
    assert!(script.rollout_status()["lastProgress"].is_null());
}
