//! When a step may begin. Every script starts at 08:00 UTC.

use std::time::Duration;

use serde_json::{Value, json};

use super::rollout::{with_a_step_begun, with_a_step_due};
use super::script::Script;
use crate::api::Reason;
use crate::reconcile::constellation::rollout::Action;

const WHOLE_STEP: [&str; 4] = [
    "DryRun",
    "WriteMeasurements",
    "WriteNodeVersion",
    "MarkApplied",
];

fn window(start: &str, end: &str) -> Value {
    json!({"windows": [{"startTime": start, "endTime": end}]})
}

#[test]
fn a_step_waits_for_its_window_and_the_operator_wakes_when_that_opens() {
    let mut script = with_a_step_due();
    script.edit_rollout(&window("08:30", "09:00"));
    let waiting = script.reconcile_rollout();
    assert!(waiting.actions.is_empty());
    assert_eq!(script.rollout_ready(), "False OutsideWindow");
    assert_eq!(
        script.rollout_status()["conditions"][1]["type"],
        "Reconciling"
    );
    assert_eq!(script.rollout_status()["plan"]["to"]["version"], "v2.24.1");
    assert_eq!(
        script.rollout_status()["nextWindow"],
        "2027-01-15T08:30:00Z"
    );
    assert_eq!(waiting.event_reasons(), [Reason::OutsideWindow]);
    assert!(!waiting.events[0].warning);

    script.pass(waiting.wakes_after.unwrap());
    assert_eq!(script.reconcile_rollout().actions, WHOLE_STEP);
    assert_eq!(
        script.rollout_status()["nextWindow"],
        "2027-01-16T08:30:00Z"
    );
}

#[test]
fn a_step_does_not_begin_if_its_window_closes_during_the_dry_run() {
    let mut script = with_a_step_due();
    script.edit_rollout(&window("07:00", "08:01"));
    let done = script.reconcile_rollout_with(|script, _| {
        script.pass(Duration::from_mins(1));
        Ok(())
    });
    assert_eq!(done.actions, ["DryRun"]);
    assert_eq!(script.rollout_ready(), "False OutsideWindow");
}

#[test]
fn a_step_that_has_begun_is_finished_after_its_window_has_closed() {
    let mut script = with_a_step_due();
    script.edit_rollout(&window("07:00", "08:01"));
    let done = script.reconcile_rollout_with(|script, action| {
        if matches!(action, Action::WriteMeasurements(_)) {
            script.pass(Duration::from_mins(1));
        }
        Ok(())
    });
    assert_eq!(done.actions, WHOLE_STEP);
    assert_eq!(script.rollout_ready(), "False RollingOut");
}

#[test]
fn a_new_leader_finishes_a_step_outside_the_windows() {
    let mut script = with_a_step_begun();
    script.edit_rollout(&window("22:00", "04:00"));
    assert_eq!(
        script.reconcile_rollout().actions,
        ["Fence", "WriteNodeVersion", "MarkApplied"]
    );
}

#[test]
fn only_a_force_that_names_the_step_does_not_wait() {
    for (to, actions) in [("v2.24.1", &WHOLE_STEP[..]), ("v2.24.2", &[])] {
        let mut script = with_a_step_due();
        script.edit_rollout(&window("22:00", "04:00"));
        script.edit_rollout(&json!({"force": {"from": "v2.24.0", "to": to}}));
        assert_eq!(script.reconcile_rollout().actions, actions);
    }
}

#[test]
fn an_unknown_zone_is_refused_before_any_step_is_due() {
    let mut script = Script::ready();
    let window = json!({"startTime": "00:00", "endTime": "24:00", "timeZone": "Berlin"});
    script.edit_rollout(&json!({"windows": [window]}));
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False InvalidSpec");
    assert!(script.rollout_message().contains("\"Berlin\" is unknown"));
}
