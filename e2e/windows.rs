//! When a step may begin, and how long an upgrade may stand still.

use nodeimage_testkit::cluster::condition;
use nodeimage_testkit::constellation::Turn;
use nodeimage_testkit::until;
use serde_json::json;

use crate::constellation::{Constellation, WORKERS};
use crate::stage::ROLLOUT;

/// 30 March 2024 was a Saturday, and Berlin's clocks went forward in the night after it.
#[test]
fn a_step_waits_for_its_window_and_begins_when_that_opens() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let window = json!({"days": ["Sat"], "startTime": "22:00", "endTime": "04:00", "timeZone": "Europe/Berlin"});
    cluster.edit(ROLLOUT, json!({"windows": [window]}));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let before = cluster.both();

    let early = cluster.operator_at("2024-03-30T12:00:00Z", "--rollout");
    let waiting = cluster.shows(ROLLOUT, "Reconciling", "OutsideWindow");
    assert_eq!(waiting["status"]["nextWindow"], "2024-03-30T21:00:00Z");
    assert_eq!(cluster.both(), before);
    drop(early);

    let _operator = cluster.operator_at("2024-03-30T20:59:52Z", "--rollout");
    cluster.arrives_at("v2.24.1");
    let begun = cluster.shows(ROLLOUT, "Ready", "RollingOut");
    assert_eq!(begun["status"]["nextWindow"], "2024-04-06T20:00:00Z");
}

#[test]
fn an_unknown_zone_is_refused_and_force_does_not_wait() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    let window =
        |zone| json!({"windows": [{"startTime": "22:00", "endTime": "23:00", "timeZone": zone}]});
    cluster.edit(ROLLOUT, window("Europe/Berlim"));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let _operator = cluster.operator_at("2024-03-30T12:00:00Z", "--rollout");
    assert!(
        cluster
            .says(ROLLOUT, "InvalidSpec")
            .contains("Europe/Berlim")
    );

    cluster.edit(ROLLOUT, window("Europe/Berlin"));
    cluster.says(ROLLOUT, "OutsideWindow");
    cluster.edit(
        ROLLOUT,
        json!({"force": {"from": "v2.24.0", "to": "v2.24.1"}}),
    );
    cluster.arrives_at("v2.24.1");
}

#[test]
fn a_deadline_outlives_a_restart_undoes_nothing_and_clears_when_a_node_moves() {
    let cluster = Constellation::with_rollout(&["v2.24.1"]);
    cluster.edit(ROLLOUT, json!({"progressDeadline": "2h"}));
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    let first = cluster.operator_at("2024-03-30T12:00:00Z", "--rollout");
    cluster.arrives_at("v2.24.1");
    let begun = cluster.shows(ROLLOUT, "Ready", "RollingOut");
    drop(first);

    let operator = cluster.operator_at("2024-03-30T14:10:00Z", "--rollout");
    let stalled = cluster.shows(ROLLOUT, "Stalled", "ProgressDeadlineExceeded");
    assert_eq!(
        stalled["status"]["lastProgress"],
        begun["status"]["lastProgress"]
    );
    assert!(
        cluster
            .event("cluster", "ProgressDeadlineExceeded")
            .starts_with("Warning")
    );
    until("the series that the alert reads", || {
        operator
            .probe("/metrics")
            .unwrap()
            .contains("reason=\"ProgressDeadlineExceeded\"")
    });
    cluster.arrives_at("v2.24.1");

    cluster.stand_in.reconcile_until(Turn::DeletedNode);
    let moving = cluster.shows(ROLLOUT, "Ready", "RollingOut");
    assert!(condition(&moving, "Stalled").is_null());
    cluster.replace_all_nodes();
    let done = cluster.shows(ROLLOUT, "Ready", "Deployed");
    assert!(done["status"]["lastProgress"].is_null());
}
