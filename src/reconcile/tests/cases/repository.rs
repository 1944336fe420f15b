//! A repository's status.

use serde_json::{Value, json};

use super::script::Script;
use crate::api::{RECONCILE_ANNOTATION, Reason};
use crate::reconcile::conditions::State;
use crate::reconcile::object::Key;
use crate::reconcile::tests::scene::{self, KEYS, condition};
use crate::reconcile::watch::Watch;

fn status(script: &Script) -> &Value {
    &script.get(Watch::REPOSITORIES, "default")["status"]
}

#[test]
fn a_usable_repository_shows_its_url_and_its_signers() {
    let mut script = Script::new();
    script.edit_repository(&json!({"lookupTableKeys": [{"pem": KEYS[1].pem}]}));
    script.reconcile_repository();
    let status = status(&script);
    assert_eq!(condition(status, "Ready")["reason"], "Usable");
    assert_eq!(status["observedGeneration"], 2);
    assert_eq!(status["url"], "https://images.invalid");
    assert_eq!(
        status["signingIntents"],
        json!([{"name": "release", "keys": [KEYS[0].fingerprint]}])
    );
    assert_eq!(status["lookupTableKeys"], json!([KEYS[1].fingerprint]));
}

#[test]
fn an_unchanged_repository_is_not_written_again() {
    let mut script = Script::new();
    assert!(script.reconcile_repository().has_written);
    assert!(!script.reconcile_repository().has_written);
}

#[test]
fn a_deleted_secret_makes_the_repository_invalid() {
    let mut script = Script::new();
    script.delete(Watch::SECRETS, "key");
    assert_eq!(
        script.reconcile_repository().event_reasons(),
        [Reason::InvalidRepository]
    );
}

#[test]
fn a_spec_that_cannot_be_read_makes_the_repository_invalid() {
    let mut script = Script::new();
    script.edit_repository(&json!({"url": 7}));
    assert_eq!(
        script.reconcile_repository().event_reasons(),
        [Reason::InvalidRepository]
    );
}

#[test]
fn a_request_for_a_check_is_echoed() {
    let mut script = Script::new();
    script.apply(
        Watch::REPOSITORIES,
        "default",
        &json!({"metadata": {"annotations": {RECONCILE_ANNOTATION: "now"}}}),
    );
    script.reconcile_repository();
    assert_eq!(status(&script)["lastHandledReconcileAt"], "now");
}

#[test]
fn the_verdict_on_a_repository_is_reported_for_the_metrics() {
    let mut script = Script::new();
    let state = |script: &mut Script| script.reconciler.repository("default", script.now).state;
    assert_eq!(state(&mut script), Some(State::Ready));
    script.delete(Watch::SECRETS, "key");
    assert_eq!(
        state(&mut script),
        Some(State::Refused(Reason::InvalidRepository))
    );
}

#[test]
fn the_status_gives_the_namespace_once_an_image_has_a_local_table() {
    let mut script = Script::new();
    script.edit_repository(&scene::trusting(Some(&KEYS[0])));
    let has_a_namespace = |script: &mut Script| {
        script.reconcile_repository();
        script.get(Watch::REPOSITORIES, "default")["status"]["namespace"].is_string()
    };
    assert!(!has_a_namespace(&mut script));
    let affected = script.edit_image(
        "local",
        &json!({"image": "v2.24.0", "lookupTableRef": {"name": "table"}}),
    );
    assert!(affected.due.contains(&Key::Repository("default".into())));
    assert!(has_a_namespace(&mut script));
}
