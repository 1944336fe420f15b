//! A restore from a backup, which brings back specs and data, but no status and no owner.

use serde_json::{Value, json};

use super::script::{Script, WORKERS};
use crate::reconcile::tests::scene::{self, KEYS, OUTPUT_NAMESPACE, OUTPUTS};
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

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
