//! What the operator remembers of its writes to statuses.

use std::time::Duration;

use serde_json::json;

use super::script::{Script, WORKERS, image_key};
use crate::reconcile::object::Key;
use crate::reconcile::schedule::Affected;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::watch::Watch;
use crate::reconcile::watches::Fault;

fn fail_to_write(script: &mut Script, key: &Key, code: u16) {
    script
        .reconciler
        .status_write_failed(key, &error(code), script.now.instant);
}

fn faults(script: &Script) -> Vec<Fault> {
    script.reconciler.failing_writes().cloned().collect()
}

/// Writes the image's first result, of which the watch says nothing yet.
fn write_unseen(script: &mut Script) -> Affected {
    let done = script.reconcile(WORKERS);
    let check = done.result_check().unwrap();
    script.answer(check, script.look_up(check));
    let write = script
        .reconciler
        .image(&WORKERS.into(), script.now)
        .write
        .unwrap();
    script
        .reconciler
        .status_written(&image_key(WORKERS), write, "1000".into(), script.now)
}

#[test]
fn a_written_status_counts_before_the_watch_brings_it() {
    let mut script = Script::new();
    assert_eq!(write_unseen(&mut script).due, [Key::Rollout]);
    assert!(!script.reconcile(WORKERS).has_written);
}

#[test]
fn a_new_floor_makes_the_image_due_again() {
    let mut script = Script::new();
    script.edit_image(
        WORKERS,
        &json!({"image": null, "track": {"versions": "~2.24"}}),
    );
    assert_eq!(
        write_unseen(&mut script).due,
        [Key::Rollout, image_key(WORKERS)]
    );
}

#[test]
fn failing_writes_are_a_trouble_since_the_first_of_them() {
    let mut script = Script::new();
    let since = script.now.instant;
    fail_to_write(&mut script, &Key::Rollout, 500);
    script.pass(Duration::from_secs(5));
    fail_to_write(&mut script, &Key::Rollout, 403);
    let message =
        "the status of the NodeImageRollout cluster cannot be written: the API server answered 403"
            .into();
    assert_eq!(faults(&script), [Fault { since, message }]);
}

#[test]
fn a_conflict_is_no_trouble() {
    let mut script = Script::new();
    fail_to_write(&mut script, &image_key(WORKERS), 409);
    assert_eq!(faults(&script), []);
}

#[test]
fn a_write_that_succeeds_ends_the_trouble() {
    let mut script = Script::new();
    fail_to_write(&mut script, &image_key(WORKERS), 500);
    write_unseen(&mut script);
    assert_eq!(faults(&script), []);
}

#[test]
fn an_image_that_is_created_anew_has_no_trouble_from_before() {
    let mut script = Script::new();
    fail_to_write(&mut script, &image_key(WORKERS), 500);
    script.delete(Watch::IMAGES, WORKERS);
    fail_to_write(&mut script, &image_key(WORKERS), 404);
    script.edit_image(WORKERS, &json!({"image": "v2.24.0"}));
    assert_eq!(faults(&script), []);
}
