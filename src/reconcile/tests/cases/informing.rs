//! The conditions Deployed and Maintained.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::script::{Done, Script, WORKERS};
use crate::api::Reason;
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::reconcile::tests::scene::{self, IN_FLIGHT};
use crate::reconcile::watch::Watch;

#[test]
fn the_image_that_the_cluster_runs_is_deployed() {
    assert_eq!(
        Script::ready().condition(WORKERS, "Deployed"),
        "True Deployed"
    );
}

#[test]
fn another_image_is_not_deployed_and_that_is_no_event() {
    let mut script = Script::ready();
    script.apply(
        Watch::NODE_VERSION,
        NODE_VERSION,
        &scene::running("v2.24.1"),
    );
    assert_eq!(script.reconcile(WORKERS).events, []);
    assert_eq!(script.condition(WORKERS, "Deployed"), "False NotDeployed");
}

#[test]
fn other_measurements_in_join_config_are_drift_and_warned_of_once() {
    let mut script = Script::ready();
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &scene::expecting("v2.24.1", 0),
    );
    assert_eq!(
        script.reconcile(WORKERS).event_reasons(),
        [Reason::MeasurementDrift]
    );
    assert_eq!(
        script.condition(WORKERS, "Deployed"),
        "False MeasurementDrift"
    );
    assert!(
        script
            .message(WORKERS, "Deployed")
            .ends_with("in the registers 4")
    );

    script.edit_image(WORKERS, &json!({"interval": "2h"}));
    assert_eq!(script.settle(WORKERS).events, []);
}

#[test]
fn the_measurements_of_a_step_in_flight_are_no_drift() {
    let mut script = Script::ready();
    let mut begun = scene::expecting("v2.24.1", 0);
    begun["metadata"] = json!({"annotations": {IN_FLIGHT: "{}"}});
    script.apply(Watch::JOIN_CONFIG, JOIN_CONFIG, &begun);
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Deployed"), "False NotDeployed");
}

#[test]
fn a_join_config_that_cannot_be_read_leaves_the_deployment_unknown() {
    let mut script = Script::ready();
    script.apply(
        Watch::JOIN_CONFIG,
        JOIN_CONFIG,
        &json!({"data": {"attestationConfig": "{"}}),
    );
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Deployed"),
        "Unknown InvalidCluster"
    );
}

#[test]
fn a_result_for_another_region_says_nothing_of_deployment() {
    let mut script = Script::new();
    script.edit_image(WORKERS, &json!({"target": {"region": "us-east-2"}}));
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(script.condition(WORKERS, "Deployed"), "");
}

/// The script's clock starts on 2027-01-15, at 08:00.
fn with_metadata(script: &mut Script, metadata: &Value, problems: Option<&str>) -> Done {
    script.settle_with(WORKERS, |found| {
        Arc::make_mut(&mut found.newest.resolved).metadata =
            serde_json::from_value(metadata.clone()).unwrap();
        found.newest.basis.metadata_problems = problems.map(Into::into);
    })
}

#[test]
fn an_image_without_metadata_says_nothing_of_maintenance() {
    assert_eq!(Script::ready().condition(WORKERS, "Maintained"), "");
}

#[test]
fn a_promise_lapses_at_the_end_of_its_day_without_a_check() {
    let mut script = Script::new();
    script.edit_image(WORKERS, &json!({"interval": "7d"}));
    let done = with_metadata(&mut script, &json!({"provided_until": "2027-01-15"}), None);
    assert_eq!(script.condition(WORKERS, "Maintained"), "True WithinPolicy");
    assert!(
        script
            .message(WORKERS, "Maintained")
            .ends_with("until 2027-01-16T00:00:00Z")
    );
    assert_eq!(done.wakes_after, Some(Duration::from_hours(1)));

    script.pass(Duration::from_mins(15 * 60 + 50));
    assert_eq!(
        script.reconcile(WORKERS).wakes_after,
        Some(Duration::from_mins(10))
    );
    script.pass(Duration::from_mins(10));
    let lapsed = script.reconcile(WORKERS);
    assert_eq!(lapsed.event_reasons(), [Reason::EndOfLife]);
    assert_eq!(script.condition(WORKERS, "Maintained"), "False EndOfLife");
    assert!(lapsed.wakes_after.unwrap() > Duration::from_hours(24));
}

#[test]
fn the_gravest_lapse_is_the_reason() {
    let mut script = Script::new();
    with_metadata(
        &mut script,
        &json!({"provided_until": "2020-01-01", "uuid_validity": "2021-01-01"}),
        None,
    );
    assert_eq!(
        script.condition(WORKERS, "Maintained"),
        "False ReferenceExpired"
    );
}

#[test]
fn metadata_that_cannot_be_read_leaves_the_maintenance_unknown() {
    let mut script = Script::new();
    with_metadata(
        &mut script,
        &json!({}),
        Some("provided_until: it is no date"),
    );
    assert_eq!(
        script.condition(WORKERS, "Maintained"),
        "Unknown InvalidMetadata"
    );
}
