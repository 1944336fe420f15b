//! When a repository is asked, and who shares the answer.

use std::time::Duration;

use serde_json::json;

use super::script::{Done, Script, WORKERS, image_key};
use crate::api::{Available, Failure, Reason};
use crate::reconcile::checks::CheckResult;
use crate::reconcile::effects::CheckKey;
use crate::reconcile::tests::scene::KEYS;
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

fn seconds_until_woken(done: &Done) -> u128 {
    (done.wakes_after.unwrap().as_millis() + 500) / 1000
}

/// The wait after each of several checks in a row, each of which is begun when it is due.
fn waits(script: &mut Script, checks: usize) -> Vec<u128> {
    let wait = |_| {
        let done = script.settle(WORKERS);
        script.pass(done.wakes_after.unwrap());
        seconds_until_woken(&done)
    };
    (0..checks).map(wait).collect()
}

#[test]
fn a_good_answer_is_checked_again_after_the_interval_and_no_sooner() {
    let mut script = Script::new();
    assert_eq!(waits(&mut script, 2), [3600, 3600]);
    script.settle(WORKERS);
    script.pass(Duration::from_mins(59));
    assert!(script.reconcile(WORKERS).result_check().is_none());
}

#[test]
fn jitter_moves_the_next_check_by_a_tenth_at_most() {
    for (jitter, seconds) in [(0.0, 3240), (1.0, 3960)] {
        let mut script = Script::new();
        let done = script.reconcile(WORKERS);
        let check = done.result_check().unwrap();
        let CheckKey::Result(key) = &check.key else {
            unreachable!()
        };
        let answer = CheckResult {
            jitter,
            ..script.finished(check.run, script.look_up(check))
        };
        script.reconciler.result_checked(key, answer);
        assert_eq!(seconds_until_woken(&script.reconcile(WORKERS)), seconds);
    }
}

#[test]
fn an_outage_is_retried_soon_and_ever_more_rarely() {
    let mut script = Script::new();
    script.repository.is_down = true;
    assert_eq!(
        waits(&mut script, 11),
        [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]
    );
}

#[test]
fn a_good_answer_starts_the_backoff_anew() {
    let mut script = Script::new();
    script.repository.is_down = true;
    waits(&mut script, 3);
    script.repository.is_down = false;
    waits(&mut script, 1);
    script.repository.is_down = true;
    assert_eq!(waits(&mut script, 1), [1]);
}

#[test]
fn a_refusal_is_retried_later_than_an_outage_but_within_the_interval() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    script.edit_image(WORKERS, &json!({"interval": "100s"}));
    assert_eq!(waits(&mut script, 3), [30, 60, 100]);
}

#[test]
fn a_refusal_beside_a_result_that_stands_is_retried_as_an_outage_is() {
    let mut script = Script::new();
    waits(&mut script, 1);
    script.repository.signer = &KEYS[1];
    assert_eq!(waits(&mut script, 2), [1, 2]);
}

#[test]
fn a_server_that_asks_to_be_left_alone_is() {
    let mut script = Script::new();
    let busy = Failure {
        retry_after: Some(Duration::from_secs(90)),
        ..Reason::RepositoryUnavailable.because("it is busy")
    };
    let done = script.reconcile(WORKERS);
    script.answer(done.result_check().unwrap(), Err(busy));
    assert_eq!(seconds_until_woken(&script.reconcile(WORKERS)), 90);
}

#[test]
fn a_re_check_accepts_documents_from_the_second_half_of_the_interval() {
    let mut script = Script::new();
    waits(&mut script, 1);
    let run = script.reconcile(WORKERS).result_check().unwrap().run;
    assert_eq!(script.now.date.duration_since(run.as_of).as_mins(), 30);
    assert!(!run.freshness.urgent);
}

#[test]
fn images_that_ask_the_same_share_one_check() {
    let mut script = Script::new();
    script.edit_image("twin", &json!({"image": "v2.24.0"}));
    let first = script.reconcile(WORKERS);
    assert!(script.reconcile("twin").checks.is_empty());

    let check = first.result_check().unwrap();
    let affected = script.answer(check, script.look_up(check));
    assert_eq!(affected.due, [image_key("twin"), image_key(WORKERS)]);
}

#[test]
fn a_new_image_takes_an_answer_that_is_recent_enough_for_what_it_asks() {
    let pinned = json!({"image": "v2.24.0"});
    let hasty = json!({"image": "v2.24.0", "interval": "1m"});
    let tracking = json!({"image": null, "track": {"versions": "~2.24"}});
    for (spec, ttl) in [
        (pinned, timing::CHECK_TTL),
        (hasty, Duration::from_secs(30)),
        (tracking, timing::MOVING_CHECK_TTL),
    ] {
        let mut script = Script::new();
        script.edit_image(WORKERS, &spec);
        script.settle(WORKERS);
        script.pass(ttl);
        script.edit_image("early", &spec);
        assert!(script.reconcile("early").result_check().is_none(), "{spec}");
        script.pass(Duration::from_secs(1));
        script.edit_image("late", &spec);
        assert!(script.reconcile("late").result_check().is_some(), "{spec}");
    }
}

#[test]
fn a_new_image_does_not_take_an_old_failure() {
    let mut script = Script::new();
    script.repository.signer = &KEYS[1];
    script.settle(WORKERS);
    script.pass(timing::FAILED_CHECK_TTL + Duration::from_secs(1));
    script.edit_image("twin", &json!({"image": "v2.24.0"}));
    assert!(script.reconcile("twin").result_check().is_some());
}

#[test]
fn a_check_is_abandoned_when_the_last_image_stops_asking() {
    let mut script = Script::new();
    script.edit_image("twin", &json!({"image": "v2.24.0"}));
    let first = script.reconcile(WORKERS);
    script.reconcile("twin");
    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(script.reconciler.take_abandoned_runs(), []);

    script.edit_image("twin", &json!({"suspend": true}));
    script.reconcile("twin");
    let abandoned = script.reconciler.take_abandoned_runs();
    assert_eq!(
        abandoned,
        [
            first.result_check().unwrap().run.id,
            first.upgrades_check().unwrap().run.id
        ]
    );
}

#[test]
fn a_request_for_a_check_is_echoed_only_after_a_fresh_answer() {
    let mut script = Script::ready();
    script.pass(Duration::from_secs(10));
    script.ask_for_a_check(WORKERS, "one");
    let done = script.reconcile(WORKERS);
    assert!(!done.has_written);
    let check = done.result_check().unwrap();
    assert_eq!(check.run.as_of, script.now.date);

    script.pass(Duration::from_secs(1));
    script.answer(check, script.look_up(check));
    assert!(script.reconcile(WORKERS).result_check().is_none());
    assert_eq!(script.status(WORKERS)["lastHandledReconcileAt"], "one");
    script.pass(Duration::from_secs(1));
    assert!(script.reconcile(WORKERS).result_check().is_none());
}

#[test]
fn a_second_request_is_not_answered_by_the_check_of_the_first() {
    let mut script = Script::ready();
    script.ask_for_a_check(WORKERS, "one");
    let first = script.reconcile(WORKERS);
    script.pass(Duration::from_secs(1));
    script.ask_for_a_check(WORKERS, "two");
    assert!(script.reconcile(WORKERS).result_check().is_none());

    let check = first.result_check().unwrap();
    script.answer(check, script.look_up(check));
    assert!(script.reconcile(WORKERS).result_check().is_some());
    assert!(script.status(WORKERS)["lastHandledReconcileAt"].is_null());
}

#[test]
fn a_request_overtakes_an_ordinary_check_whose_answer_then_counts_for_nothing() {
    let mut script = Script::new();
    let ordinary = script.reconcile(WORKERS);
    script.ask_for_a_check(WORKERS, "now");
    assert!(script.reconcile(WORKERS).result_check().is_some());

    let overtaken = ordinary.result_check().unwrap();
    assert!(
        script
            .reconciler
            .take_abandoned_runs()
            .contains(&overtaken.run.id)
    );
    assert_eq!(script.answer(overtaken, script.look_up(overtaken)).due, []);
}

#[test]
fn the_upgrades_on_offer_are_asked_for_on_the_side_and_kept_by_a_new_leader() {
    let mut script = Script::ready();
    script.reconciler.start_over(script.now);
    let done = script.reconcile(WORKERS);
    let check = done.upgrades_check().unwrap();
    assert!(check.run.freshness.advisory);
    let CheckKey::Upgrades(key) = &check.key else {
        unreachable!()
    };
    let available = Available {
        patch: Some("v2.24.3".into()),
        minor: None,
    };
    let affected = script
        .reconciler
        .upgrades_checked(key, script.finished(check.run, Ok(Some(available))));
    assert_eq!(affected.due, [image_key(WORKERS)]);
    script.reconcile(WORKERS);

    script.reconciler.start_over(script.now);
    script.reconcile(WORKERS);
    assert_eq!(
        script.status(WORKERS)["available"],
        json!({"patch": "v2.24.3"})
    );
}

#[test]
fn the_time_of_the_last_good_check_stands_still_in_an_outage() {
    let mut script = Script::ready();
    script.pass(Duration::from_hours(2));
    script.settle(WORKERS);
    let last_good = script.now.instant;
    script.repository.is_down = true;
    script.pass(Duration::from_hours(2));
    script.settle(WORKERS);
    assert_eq!(script.reconciler.oldest_good_check(), Some(last_good));

    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(script.reconciler.oldest_good_check(), None);
}
