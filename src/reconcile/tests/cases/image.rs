//! When an image gets a result, keeps it and loses it.

use std::time::Duration;

use serde_json::json;

use super::script::{Script, WORKERS};
use crate::api::Reason;
use crate::reconcile::image::inputs::Inputs;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, KEYS};
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

#[test]
fn a_quick_answer_costs_one_write_and_no_event() {
    let mut script = Script::new();
    let first = script.reconcile(WORKERS);
    assert!(!first.has_written);
    assert_eq!(first.wakes_after, Some(timing::FIRST_CHECK_TIMEOUT));

    let check = first.result_check().unwrap();
    script.answer(check, script.look_up(check));
    let second = script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(script.condition(WORKERS, "Fresh"), "True Verified");
    assert_eq!(
        script.message(WORKERS, "Ready"),
        "v2.24.0 is verified, with the intent release"
    );
    assert_eq!(second.events, []);
}

#[test]
fn a_slow_answer_is_shown_as_progressing() {
    let mut script = Script::new();
    script.reconcile(WORKERS);
    script.pass(timing::FIRST_CHECK_TIMEOUT);
    let done = script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Reconciling"), "True Progressing");
    assert_eq!(done.events, []);
}

#[test]
fn a_reconcile_that_learns_nothing_writes_nothing() {
    let mut script = Script::ready();
    script.pass(Duration::from_hours(2));
    assert!(!script.settle(WORKERS).has_written);
}

#[test]
fn a_refusal_is_stalled_and_warned_of_once() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    let done = script.settle(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Stalled"),
        "True SignatureInvalid"
    );
    assert_eq!(done.event_reasons(), [Reason::SignatureInvalid]);
    assert!(done.events[0].warning);

    script.pass(Duration::from_hours(1));
    assert_eq!(script.settle(WORKERS).events, []);
}

#[test]
fn a_new_leader_leaves_a_refusal_in_place_until_it_has_an_answer() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    script.settle(WORKERS);
    script.reconciler.start_over(script.now);
    assert!(script.reconcile(WORKERS).result_check().is_some());
    script.pass(timing::FIRST_CHECK_TIMEOUT);
    assert!(!script.reconcile(WORKERS).has_written);
}

#[test]
fn a_refusal_of_an_earlier_spec_gives_way_to_progressing() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    script.settle(WORKERS);
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.reconcile(WORKERS);
    script.pass(timing::FIRST_CHECK_TIMEOUT);
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False Progressing");
}

#[test]
fn a_missing_repository_that_has_appeared_gives_way_to_progressing() {
    let mut script = Script::new();
    script.delete(Watch::REPOSITORIES, "default");
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Reconciling"),
        "True RepositoryNotFound"
    );

    script.edit_repository(&scene::trusting(None));
    script.reconcile(WORKERS);
    script.pass(timing::FIRST_CHECK_TIMEOUT);
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False Progressing");
}

#[test]
fn an_outage_makes_a_result_stale_and_its_end_is_an_event() {
    let mut script = Script::ready();
    script.repository.is_down = true;
    script.pass(Duration::from_hours(2));
    assert_eq!(
        script.settle(WORKERS).event_reasons(),
        [Reason::RepositoryUnavailable]
    );
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(
        script.condition(WORKERS, "Fresh"),
        "False RepositoryUnavailable"
    );

    script.repository.is_down = false;
    script.pass(Duration::from_mins(1));
    assert_eq!(script.settle(WORKERS).event_reasons(), [Reason::Verified]);
}

#[test]
fn a_new_image_replaces_the_result_and_remembers_the_last() {
    let mut script = Script::ready();
    assert!(script.status(WORKERS)["previous"].is_null());
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    assert_eq!(
        script.settle(WORKERS).event_reasons(),
        [Reason::ResultChanged]
    );
    assert_eq!(
        script.status(WORKERS)["previous"]["reference"],
        scene::reference("v2.24.0")
    );
}

#[test]
fn an_edit_takes_the_result_away_soon_and_without_a_warning() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    assert_eq!(
        script.reconcile(WORKERS).wakes_after,
        Some(timing::WITHDRAWAL_TIMEOUT)
    );
    script.pass(timing::WITHDRAWAL_TIMEOUT);
    assert_eq!(script.reconcile(WORKERS).events, []);
    assert!(script.status(WORKERS)["resolved"].is_null());
    assert_eq!(
        script.status(WORKERS)["withdrawn"]["reference"],
        scene::reference("v2.24.0")
    );
}

#[test]
fn a_removed_key_takes_the_result_away_with_a_warning_and_its_return_is_an_event() {
    let mut script = Script::ready();
    script.edit_repository(&scene::trusting(Some(&KEYS[1])));
    script.reconcile(WORKERS);
    script.pass(timing::WITHDRAWAL_TIMEOUT);
    assert_eq!(
        script.reconcile(WORKERS).event_reasons(),
        [Reason::ResultWithdrawn]
    );

    script.edit_repository(&scene::trusting(Some(&KEYS[0])));
    assert_eq!(script.settle(WORKERS).event_reasons(), [Reason::Verified]);
}

#[test]
fn a_missing_secret_is_given_a_moment_to_arrive() {
    let mut script = Script::ready();
    script.pass(Duration::from_mins(1));
    script.delete(Watch::SECRETS, "key");
    let waiting = script.reconcile(WORKERS);
    assert!(!waiting.has_written);
    assert_eq!(waiting.wakes_after, Some(timing::GRACE_PERIOD_POLL));

    script.pass(timing::SECRET_GRACE_PERIOD);
    script.reconcile(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False InvalidRepository"
    );
}

#[test]
fn a_fault_of_the_repository_that_the_result_does_not_rest_on_only_makes_it_stale() {
    let mut script = Script::ready();
    script.edit_repository(&json!({"url": "ftp://images.invalid"}));
    assert!(script.reconcile(WORKERS).checks.is_empty());
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(
        script.condition(WORKERS, "Fresh"),
        "False InvalidRepository"
    );
}

#[test]
fn a_key_that_becomes_deprecated_is_warned_of_once() {
    let mut script = Script::ready();
    let intent = json!({"name": "release", "keys": [{"pem": KEYS[1].pem}], "deprecatedKeys": [{"pem": KEYS[0].pem}]});
    script.edit_repository(&json!({"signingIntents": [intent]}));
    assert_eq!(
        script.settle(WORKERS).event_reasons(),
        [Reason::DeprecatedKey]
    );
    assert!(
        script
            .message(WORKERS, "Ready")
            .contains("by the deprecated key")
    );

    script.edit_image(WORKERS, &json!({"interval": "2h"}));
    assert_eq!(script.settle(WORKERS).events, []);
}

#[test]
fn a_suspended_image_keeps_its_result_and_is_not_checked() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &json!({"suspend": true}));
    script.ask_for_a_check(WORKERS, "now");
    assert!(script.reconcile(WORKERS).checks.is_empty());
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(
        scene::condition(script.status(WORKERS), "Fresh")["observedGeneration"],
        2
    );
    assert!(script.status(WORKERS)["lastHandledReconcileAt"].is_null());
}

#[test]
fn a_suspended_image_loses_a_result_that_is_not_asked_for() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &json!({"suspend": true, "image": "v2.24.1"}));
    let done = script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False Suspended");
    assert_eq!(done.event_reasons(), [Reason::Suspended]);
    assert!(!done.events[0].warning);
}

#[test]
fn a_spec_that_cannot_be_read_is_refused_and_a_request_for_a_check_is_answered() {
    let mut script = Script::new();
    script.edit_image(WORKERS, &json!({"image": 7}));
    script.ask_for_a_check(WORKERS, "now");
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Stalled"), "True InvalidSpec");
    assert_eq!(script.status(WORKERS)["lastHandledReconcileAt"], "now");
}

#[test]
fn no_new_result_is_given_while_a_required_watch_is_down() {
    let mut script = Script::new();
    script.observe(Watch::SECRETS, WatchEvent::Failed(error(500)));
    script.settle(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False ClusterUnavailable"
    );
}

#[test]
fn a_result_is_confirmed_while_a_required_watch_is_down() {
    let mut script = Script::ready();
    script.observe(Watch::SECRETS, WatchEvent::Failed(error(500)));
    script.pass(Duration::from_hours(2));
    assert!(!script.settle(WORKERS).has_written);
}

#[test]
fn an_optional_watch_that_is_down_holds_no_result_back() {
    let mut script = Script::new();
    script.observe(Watch::NODES, WatchEvent::Failed(error(500)));
    script.settle(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
}

#[test]
fn a_condition_keeps_its_time_until_its_status_changes() {
    let mut script = Script::ready();
    script.pass(Duration::from_hours(2));
    script.repository.is_down = true;
    script.settle(WORKERS);
    let since = |kind| &scene::condition(script.status(WORKERS), kind)["lastTransitionTime"];
    assert_eq!(since("Ready"), "2027-01-15T08:00:00Z");
    assert_eq!(since("Fresh"), "2027-01-15T10:00:00Z");
}

#[test]
fn a_stored_result_that_its_tag_contradicts_is_taken_away() {
    let mut script = Script::ready();
    let stored = script.status(WORKERS).clone();
    for (tag, stands) in [("v2.24.0", true), ("v2.25.0", false)] {
        script.edit_image(
            WORKERS,
            &json!({"image": format!("oci://r.example/os:{tag}"), "suspend": true}),
        );
        let cluster = &script.reconciler.cluster;
        let inputs = Inputs::of(
            cluster,
            WORKERS,
            cluster.images.get(WORKERS).unwrap(),
            script.now.date,
        )
        .unwrap();
        let mut status = stored.clone();
        status["basis"]["request"] = json!(inputs.request.subject);
        script.apply(Watch::IMAGES, WORKERS, &json!({"status": status}));
        script.pass(timing::ANCESTOR_GRACE_PERIOD);
        script.reconcile(WORKERS);
        assert_eq!(
            script.status(WORKERS)["resolved"].is_object(),
            stands,
            "{tag}"
        );
    }
}

#[test]
fn the_previous_result_outlives_a_check_that_finds_nothing_new() {
    let mut script = Script::ready();
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.settle(WORKERS);
    script.ask_for_a_check(WORKERS, "again");
    script.settle(WORKERS);
    assert_eq!(
        script.status(WORKERS)["previous"]["reference"],
        scene::reference("v2.24.0")
    );
}
