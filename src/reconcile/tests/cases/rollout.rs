//! The writes of a step, and what becomes of it when one of them fails.

use std::time::Duration;

use serde_json::json;

use super::script::{Done, Script, WORKERS};
use crate::api::{RECONCILE_ANNOTATION, Reason};
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::constellation::record::Record;
use crate::reconcile::api_error::ApiError;
use crate::reconcile::constellation::rollout::{Action, Next};
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, IN_FLIGHT, KEYS};
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

/// The cluster runs v2.24.0, and the image is Ready as v2.24.1.
pub fn with_a_step_due() -> Script {
    let mut script = Script::new();
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.settle(WORKERS);
    script
}

/// The same, after a leader that made the first write and no other.
pub fn with_a_step_begun() -> Script {
    let mut script = with_a_step_due();
    script.reconcile_rollout_with(|_, action| match action {
        Action::DryRun(_) | Action::WriteMeasurements(_) => Ok(()),
        _ => Err(error(403)),
    });
    assert!(script.constellation().join.unwrap().has_step_in_flight());
    script.pass(timing::STEP_RETRY.longest);
    script.reconciler.start_over(script.now);
    script
}

fn with_the_second_write_failing(script: &mut Script, failure: &ApiError) -> Done {
    script.reconcile_rollout_with(|_, action| match action {
        Action::WriteNodeVersion(_) => Err(failure.clone()),
        _ => Ok(()),
    })
}

fn expects(script: &Script, version: &str) -> bool {
    json!(script.constellation().join.unwrap().registers.unwrap()) == scene::registers(version)
}

#[test]
fn a_step_is_a_dry_run_and_three_writes() {
    let mut script = with_a_step_due();
    let done = script.reconcile_rollout();
    assert_eq!(
        done.actions,
        [
            "DryRun",
            "WriteMeasurements",
            "WriteNodeVersion",
            "MarkApplied"
        ]
    );
    assert_eq!(done.event_reasons(), [Reason::RollingOut; 2]);
    assert!(expects(&script, "v2.24.1"));
    assert_eq!(
        script.constellation().node_version.unwrap().image.reference,
        scene::reference("v2.24.1")
    );
}

#[test]
fn the_record_of_a_step_names_its_rollout_and_the_config_before_and_after() {
    let before = with_a_step_due().constellation().join.unwrap().config;
    let script = with_a_step_begun();
    let after = script.constellation().join.unwrap().config;
    let annotations = &script.get(Watch::JOIN_CONFIG, JOIN_CONFIG)["metadata"]["annotations"];
    let record: Record = serde_json::from_str(annotations[IN_FLIGHT].as_str().unwrap()).unwrap();
    assert_eq!(
        script.get(Watch::ROLLOUTS, "cluster")["metadata"]["uid"],
        record.rollout_uid
    );
    assert_eq!(record.config_before, Record::digest(&before));
    assert_eq!(record.config_after, Record::digest(&after));
}

#[test]
fn the_status_follows_the_nodes_until_all_are_replaced() {
    let mut script = with_a_step_due();
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False RollingOut");
    assert_eq!(
        script.rollout_status()["progress"],
        json!({"upToDate": 0, "total": 1})
    );
    assert_eq!(script.rollout_status()["observedImageGeneration"], 2);

    script.apply(Watch::NODES, "node", &scene::node_with("v2.24.1"));
    assert_eq!(
        script.reconcile_rollout().event_reasons(),
        [Reason::Deployed]
    );
    assert_eq!(
        script.rollout_status()["plan"]["from"]["version"],
        "v2.24.0"
    );
    assert!(!script.reconcile_rollout().has_written);
}

#[test]
fn a_suspended_rollout_shows_its_plan_and_writes_nothing() {
    let mut script = with_a_step_due();
    let suspended = json!({"metadata": {"annotations": {RECONCILE_ANNOTATION: "now"}}, "spec": {"suspend": true}});
    script.apply(Watch::ROLLOUTS, "cluster", &suspended);
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False Suspended");
    assert_eq!(script.rollout_status()["plan"]["to"]["version"], "v2.24.1");
    assert_eq!(script.rollout_status()["lastHandledReconcileAt"], "now");
}

#[test]
fn no_step_begins_while_any_watch_is_down() {
    let mut script = with_a_step_due();
    script.observe(Watch::NODES, WatchEvent::Failed(error(500)));
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False ClusterUnavailable");
}

#[test]
fn no_step_begins_on_a_result_whose_key_is_gone() {
    let mut script = with_a_step_due();
    script.edit_repository(&scene::trusting(Some(&KEYS[1])));
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False ImageNotReady");
}

#[test]
fn an_image_counts_as_refused_only_for_the_spec_that_was_judged() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    script.settle(WORKERS);
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False ImageRefused");

    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False ImageNotReady");
}

#[test]
fn the_running_image_with_other_measurements_is_drift() {
    let mut script = Script::ready();
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &scene::expecting("v2.24.1", 0),
    );
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False MeasurementDrift");
}

#[test]
fn a_cluster_without_node_version_is_refused() {
    let mut script = with_a_step_due();
    script.delete(Watch::NODE_VERSION, NODE_VERSION);
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False InvalidCluster");
}

#[test]
fn a_denied_read_is_shown_and_any_other_failed_read_is_only_retried() {
    for (code, is_shown) in [(403, true), (500, false)] {
        let mut script = with_a_step_due();
        let next = script
            .reconciler
            .rollout(script.now)
            .constellation_read(Err(error(code)));
        let Next::End {
            effects,
            error: Some(_),
        } = next
        else {
            panic!("the reconcile goes on after {code}")
        };
        assert_eq!(effects.write.is_some(), is_shown, "{code}");
    }
}

#[test]
fn a_failed_dry_run_pauses_the_rollout_for_ever_longer() {
    let mut script = with_a_step_due();
    for seconds in [2, 4, 8] {
        let done = script.reconcile_rollout_with(|_, _| Err(error(403)));
        assert_eq!(done.actions, ["DryRun"]);
        assert_eq!(done.wakes_after, Some(Duration::from_secs(seconds)));
        assert!(script.reconcile_rollout().actions.is_empty());
        script.pass(Duration::from_secs(seconds));
    }
}

#[test]
fn a_conflict_is_tried_again_at_once() {
    let mut conflicts = vec![error(409)];
    let done = with_a_step_due().reconcile_rollout_with(|_, _| conflicts.pop().map_or(Ok(()), Err));
    assert_eq!(
        done.actions,
        [
            "DryRun",
            "DryRun",
            "WriteMeasurements",
            "WriteNodeVersion",
            "MarkApplied"
        ]
    );
}

#[test]
fn a_step_that_keeps_being_overtaken_is_given_up_for_a_while() {
    let mut script = with_a_step_due();
    let mut edits = 0;
    let done = script.reconcile_rollout_with(|script, _| {
        edits += 1;
        script.apply(
            Watch::JOIN_CONFIG,
            JOIN_CONFIG,
            &scene::expecting("v2.24.0", edits),
        );
        Ok(())
    });
    assert_eq!(done.actions, ["DryRun"; 12]);
    assert!(done.error.unwrap().message.contains("keep changing"));
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False ClusterUnavailable");
}

#[test]
fn a_rejected_second_write_is_undone_at_once() {
    let mut script = with_a_step_due();
    let done = with_the_second_write_failing(&mut script, &error(403));
    assert_eq!(
        done.actions,
        [
            "DryRun",
            "WriteMeasurements",
            "WriteNodeVersion",
            "RestoreMeasurements"
        ]
    );
    assert_eq!(done.events[0].reason, Reason::StepUndone);
    assert!(
        done.events[0]
            .note
            .starts_with("the old measurements were put back")
    );
    assert!(expects(&script, "v2.24.0"));
}

#[test]
fn a_second_write_that_may_still_land_is_voided_before_the_undo() {
    for failure in [ApiError::late(), error(408), error(500)] {
        let done = with_the_second_write_failing(&mut with_a_step_due(), &failure);
        assert_eq!(
            done.actions,
            [
                "DryRun",
                "WriteMeasurements",
                "WriteNodeVersion",
                "Fence",
                "RestoreMeasurements"
            ],
            "{failure:?}"
        );
    }
}

#[test]
fn a_step_stays_in_flight_while_its_second_write_cannot_be_voided() {
    let mut script = with_a_step_due();
    let done = script.reconcile_rollout_with(|_, action| match action {
        Action::WriteNodeVersion(_) | Action::Fence(_) => Err(error(500)),
        _ => Ok(()),
    });
    assert!(done.error.unwrap().message.contains("may still land"));
    assert!(expects(&script, "v2.24.1"));
}

#[test]
fn a_new_leader_finishes_a_step_that_is_still_wanted() {
    assert_eq!(
        with_a_step_begun().reconcile_rollout().actions,
        ["Fence", "WriteNodeVersion", "MarkApplied"]
    );
}

#[test]
fn a_new_leader_undoes_a_step_that_is_no_longer_wanted() {
    let mut script = with_a_step_begun();
    script.edit_image(WORKERS, &json!({"image": "v2.24.2"}));
    script.settle(WORKERS);
    assert_eq!(
        script.reconcile_rollout().actions[..3],
        ["Fence", "RestoreMeasurements", "DryRun"]
    );
    assert!(expects(&script, "v2.24.2"));
}

#[test]
fn the_step_of_a_deleted_rollout_is_undone() {
    let mut script = with_a_step_begun();
    script.delete(Watch::ROLLOUTS, "cluster");
    assert_eq!(
        script.reconcile_rollout().actions,
        ["Fence", "RestoreMeasurements"]
    );
    assert!(expects(&script, "v2.24.0"));
}

#[test]
fn a_step_is_left_alone_while_its_rollout_has_only_not_been_delivered() {
    let mut script = with_a_step_begun();
    script.observe(Watch::ROLLOUTS, WatchEvent::ListStarted);
    script.observe(Watch::ROLLOUTS, WatchEvent::ListEnded);
    let done = script.reconcile_rollout();
    assert!(done.actions.is_empty());
    assert!(done.error.unwrap().message.contains("no watch has brought"));
}

#[test]
fn a_record_that_cannot_be_read_stops_every_write() {
    let mut script = with_a_step_due();
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &json!({"metadata": {"annotations": {IN_FLIGHT: "?"}}}),
    );
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False InvalidCluster");
}

#[test]
fn a_step_that_was_begun_without_a_force_is_begun_anew_with_it() {
    let mut script = with_a_step_begun();
    script.edit_rollout(&json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}));
    script.reconcile_rollout();
    let join = script.constellation().join.unwrap();
    assert!(join.applied_step().unwrap().force.is_some());
}
