//! How an image that tracks a range moves.

use std::time::Duration;

use semver::Version;
use serde_json::{Value, json};

use super::script::{Done, Script, WORKERS};
use crate::api::Reason;
use crate::constellation::cluster::NODE_VERSION;
use crate::image::name::parse_version;
use crate::reconcile::tests::scene::{self, KEYS};
use crate::reconcile::watch::Watch;
use crate::resolve::Candidates;

fn track(minimum_age: Option<&str>) -> Value {
    json!({"image": null, "track": {"versions": "~2.24", "minimumAge": minimum_age}})
}

/// A range that is Ready at v2.24.1.
pub fn tracking(minimum_age: Option<&str>) -> Script {
    let mut script = Script::new();
    if minimum_age.is_some() {
        // It would start from the version that the nodes run.
        script.delete(Watch::NODE_VERSION, NODE_VERSION);
    }
    script.edit_image(WORKERS, &track(minimum_age));
    list_up_to(&mut script, "v2.24.1");
    script
}

/// Changes the lists, and has them read a minute later.
pub fn list_up_to(script: &mut Script, newest: &str) -> Done {
    script.repository.newest_listed = newest.into();
    script.pass(Duration::from_mins(1));
    script.ask_for_a_check(WORKERS, &script.now.date.to_string());
    script.settle(WORKERS)
}

pub fn version(script: &Script) -> &Value {
    &script.status(WORKERS)["resolved"]["version"]
}

#[test]
fn a_range_moves_up_and_never_down() {
    let mut script = tracking(None);
    list_up_to(&mut script, "v2.24.3");
    assert_eq!(version(&script), "v2.24.3");
    list_up_to(&mut script, "v2.24.0");
    assert_eq!(version(&script), "v2.24.3");
    assert_eq!(script.status(WORKERS)["highestVersion"], "v2.24.3");
}

#[test]
fn a_pinned_image_has_no_floor() {
    assert!(Script::ready().status(WORKERS)["highestVersion"].is_null());
}

#[test]
fn the_floor_outlives_the_result_and_the_repository() {
    let mut script = tracking(None);
    script.delete(Watch::REPOSITORIES, "default");
    script.reconcile(WORKERS);
    assert!(version(&script).is_null());

    script.edit_repository(&scene::trusting(Some(&KEYS[0])));
    list_up_to(&mut script, "v2.24.0");
    assert_eq!(version(&script), "v2.24.1");
}

#[test]
fn another_range_lifts_the_floor_and_another_interval_does_not() {
    for (edit, expected) in [
        (json!({"track": {"versions": ">=2.24"}}), "v2.24.0"),
        (json!({"interval": "5m"}), "v2.24.1"),
    ] {
        let mut script = tracking(None);
        script.edit_image(WORKERS, &edit);
        list_up_to(&mut script, "v2.24.0");
        assert_eq!(version(&script), expected, "{edit}");
    }
}

#[test]
fn the_first_version_does_not_wait_for_its_minimum_age() {
    assert_eq!(version(&tracking(Some("10m"))), "v2.24.1");
}

#[test]
fn a_newer_version_waits_for_its_minimum_age_and_is_then_fetched_anew() {
    let mut script = tracking(Some("10m"));
    list_up_to(&mut script, "v2.24.2");
    assert_eq!(version(&script), "v2.24.1");
    assert_eq!(
        script.status(WORKERS)["candidate"],
        json!({"version": "v2.24.2", "firstSeen": "2027-01-15T08:02:00Z", "eligibleAt": "2027-01-15T08:12:00Z"})
    );
    let waiting = script.reconcile(WORKERS);
    assert_eq!(waiting.wakes_after, Some(Duration::from_mins(10)));
    assert!(waiting.checks.is_empty());

    script.pass(Duration::from_mins(10));
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.2");
    assert!(script.status(WORKERS)["candidate"].is_null());
}

#[test]
fn a_version_that_is_pulled_back_while_it_waits_is_never_adopted() {
    let mut script = tracking(Some("10m"));
    list_up_to(&mut script, "v2.24.2");
    script.repository.newest_listed = "v2.24.1".into();
    script.pass(Duration::from_mins(10));
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.1");
}

#[test]
fn each_waiting_version_comes_of_age_on_its_own() {
    let mut script = tracking(Some("10m"));
    list_up_to(&mut script, "v2.24.2");
    list_up_to(&mut script, "v2.24.3");
    script.pass(Duration::from_mins(9));
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.2");
    assert_eq!(
        script.status(WORKERS)["candidate"]["eligibleAt"],
        "2027-01-15T08:13:00Z"
    );
}

#[test]
fn a_range_follows_a_stream_that_gets_hundreds_of_versions_within_the_minimum_age() {
    let mut script = tracking(Some("320m"));
    // One version arrives each minute, and the status keeps one of each five among the older ones.
    for newest in 2_u64..360 {
        list_up_to(&mut script, &format!("v2.24.{newest}"));
        let held = parse_version(version(&script).as_str().unwrap()).unwrap();
        let newest_of_age = newest.saturating_sub(320).max(1);
        assert!(held.patch <= newest_of_age, "v{held} is too young");
        assert!(held.patch + 5 > newest_of_age, "v{held} lags at {newest}");
    }
    let waiting = &script.status(WORKERS)["candidate"]["earlier"];
    assert!(waiting.as_array().unwrap().len() <= 128);

    script.pass(Duration::from_mins(320));
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.359");
}

#[test]
fn an_overtaken_version_is_verified_again_before_it_is_adopted() {
    let mut script = tracking(Some("10m"));
    list_up_to(&mut script, "v2.24.2");
    list_up_to(&mut script, "v2.24.99");
    script.repository.forged = Some("v2.24.2");
    script.pass(Duration::from_mins(9));
    let done = script.settle(WORKERS);
    assert_eq!(done.event_reasons(), [Reason::VersionPassedOver]);
    assert_eq!(version(&script), "v2.24.1");
}

#[test]
fn an_edit_from_a_name_to_a_range_does_not_skip_the_minimum_age() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &track(Some("10m")));
    list_up_to(&mut script, "v2.24.2");
    assert_eq!(version(&script), "v2.24.0");
}

#[test]
fn a_range_that_does_not_hold_the_last_version_takes_its_newest_at_once() {
    let mut script = Script::ready();
    script.edit_image(
        WORKERS,
        &json!({"image": null, "track": {"versions": ">2.24.0", "minimumAge": "10m"}}),
    );
    list_up_to(&mut script, "v2.24.2");
    assert_eq!(version(&script), "v2.24.2");
}

#[test]
fn versions_that_are_passed_over_are_announced_once_and_eight_at_most() {
    let mut script = tracking(None);
    let mut announced = |count: u64| {
        let pass_over = |found: &mut Candidates| {
            let refused = |patch| {
                (
                    Version::new(2, 24, 10 + patch),
                    Reason::SignatureInvalid.because("it is forged"),
                )
            };
            found.passed_over = (0..count).map(refused).collect();
        };
        script.pass(Duration::from_hours(2));
        script.settle_with(WORKERS, pass_over).event_reasons()
    };
    assert_eq!(announced(1), [Reason::VersionPassedOver]);
    assert_eq!(announced(1), []);
    assert_eq!(announced(20), [Reason::VersionPassedOver; 8]);
}

#[test]
fn a_present_version_that_fails_while_a_newer_one_waits_makes_the_result_stale_and_is_retried_soon()
{
    let mut script = tracking(Some("10m"));
    script.repository.newest_listed = "v2.24.2".into();
    script.pass(Duration::from_hours(2));
    let done = script.settle_with(WORKERS, |found| {
        found.older.clear();
        found.shortfall = Some(Reason::SignatureInvalid.because("v2.24.1 was changed"));
    });
    assert_eq!(script.condition(WORKERS, "Fresh"), "False SignatureInvalid");
    assert!(done.wakes_after.unwrap() < Duration::from_secs(2));
}
