//! A restore from a backup, which brings back specs and data, but no status and no owner.

use std::time::Duration;

use serde_json::{Value, json};

use super::script::{Script, WORKERS, image_key};
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, KEYS, OUTPUT_NAMESPACE, OUTPUTS};
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

/// An image with this spec and an output, once it has been Ready and both have been restored.
fn restored(spec: &Value) -> Script {
    let mut script = Script::with(scene::settings());
    script.repository.newest_listed = "v2.24.1".into();
    script.edit_repository(&json!({"allowUnsignedOutputs": true}));
    script.edit_image(
        WORKERS,
        &json!({"output": {"namespace": OUTPUT_NAMESPACE, "name": "image"}}),
    );
    script.edit_image(WORKERS, spec);
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "created");

    for (watch, name) in [(OUTPUTS, "image"), (Watch::IMAGES, WORKERS)] {
        let backup = scene::as_restored(script.get(watch, name));
        script.delete(watch, name);
        script.apply(watch, name, &backup);
    }
    script
}

fn write(script: &mut Script) -> String {
    script.reconcile_output("image", Ok(())).actions.concat()
}

fn pinned() -> Value {
    json!({"image": "v2.24.1"})
}

#[test]
fn an_output_stays_through_an_outage_is_adopted_and_goes_with_a_revocation() {
    let mut script = restored(&pinned());
    assert_eq!(write(&mut script), "");
    script.repository.is_down = true;
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "");

    script.repository.is_down = false;
    script.pass(timing::OUTAGE_RETRY.longest);
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "updated");
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "OutputWritten"), "True Written");

    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.1"}]}));
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn an_output_that_was_not_adopted_yet_goes_with_a_revocation_or_a_refusal() {
    let mut script = restored(&pinned());
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.1"}]}));
    assert_eq!(write(&mut script), "removed");

    let mut script = restored(&pinned());
    script.edit_repository(&scene::trusting(Some(&KEYS[1])));
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn an_output_without_an_owner_is_left_alone_until_an_image_names_it() {
    let mut script = restored(&pinned());
    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(write(&mut script), "");
}

fn version(script: &Script) -> &Value {
    &script.status(WORKERS)["resolved"]["version"]
}

#[test]
fn a_range_starts_from_its_output_and_neither_jumps_nor_falls() {
    for newest_listed in ["v2.24.0", "v2.24.2"] {
        let mut script = restored(&json!({"image": null, "track": {"versions": "~2.24"}}));
        script.edit_image(WORKERS, &json!({"track": {"minimumAge": "72h"}}));
        script.repository.newest_listed = newest_listed.into();
        script.settle(WORKERS);
        assert_eq!(version(&script), "v2.24.1");
    }
}

#[test]
fn a_range_without_a_history_starts_from_the_version_that_the_nodes_run() {
    let mut script = Script::new();
    script.repository.newest_listed = "v2.24.2".into();
    script.edit_image(
        WORKERS,
        &json!({"image": null, "track": {"versions": "~2.24", "minimumAge": "72h"}}),
    );
    script.restart_without(Watch::NODE_VERSION);
    script.settle(WORKERS);
    assert_eq!(
        script.condition(WORKERS, "Ready"),
        "False ClusterUnavailable"
    );

    script.list(Watch::NODE_VERSION);
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.0");
    assert!(script.reconcile_rollout().actions.is_empty());

    script.pass(Duration::from_hours(73));
    script.settle(WORKERS);
    assert_eq!(version(&script), "v2.24.2");
}

#[test]
fn an_output_goes_with_a_revoked_parent_but_not_with_a_suspension() {
    let mut script = restored(&pinned());
    script.edit_image(WORKERS, &json!({"suspend": true}));
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "");

    script.edit_image("base", &json!({"image": "v2.24.0"}));
    script.edit_image(WORKERS, &json!({"parentRefs": [{"name": "base"}]}));
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "");
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn a_range_waits_for_an_output_that_it_may_not_read() {
    let mut script = restored(&json!({"image": null, "track": {"versions": "~2.24"}}));
    script.restart_without(OUTPUTS);
    for _ in 0..2 {
        script.observe(OUTPUTS, WatchEvent::Failed(error(403)));
        script.settle(WORKERS);
        assert_eq!(
            script.condition(WORKERS, "Ready"),
            "False ClusterUnavailable"
        );
        script.pass(timing::LASTING_DENIAL * 2);
    }
    assert!(script.list(OUTPUTS).due.contains(&image_key(WORKERS)));
}

#[test]
fn only_for_a_rollout_does_a_new_range_wait_if_the_running_version_cannot_be_used() {
    let mut script = Script::new();
    script.repository.newest_listed = "v2.24.2".into();
    script.repository.forged = Some("v2.24.0");
    for (image, ready) in [
        (WORKERS, "False SignatureInvalid"),
        ("other", "True Verified"),
    ] {
        script.edit_image(
            image,
            &json!({"image": null, "track": {"versions": "~2.24", "minimumAge": "72h"}}),
        );
        script.settle(image);
        assert_eq!(script.condition(image, "Ready"), ready);
    }
}
