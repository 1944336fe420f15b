//! Images with parents, and images of other shards.

use std::time::Duration;

use serde_json::{Value, json};

use super::script::{Script, WORKERS, image_key};
use crate::reconcile::object::Key;
use crate::reconcile::state::Settings;
use crate::reconcile::tests::scene::{self, KEYS};
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

/// A repository in which the key that signs everything has this intent.
fn signer_is(intent: &str) -> Value {
    let [signer, other] = [&KEYS[0].pem, &KEYS[1].pem];
    let [release, beta] = if intent == "release" {
        [signer, other]
    } else {
        [other, signer]
    };
    json!({"signingIntents": [
        {"name": "release", "keys": [{"pem": release}]},
        {"name": "beta", "keys": [{"pem": beta}]},
    ]})
}

/// `workers` has the parent `base`, which would accept a beta. Both are Ready as releases.
fn family() -> Script {
    family_in(Script::new())
}

fn family_in(mut script: Script) -> Script {
    script.edit_repository(&signer_is("release"));
    script.edit_image(
        "base",
        &json!({"image": "v2.24.0", "signingIntent": "beta"}),
    );
    script.edit_image(
        WORKERS,
        &json!({"image": "v2.24.1", "parentRefs": [{"name": "base"}]}),
    );
    script.settle("base");
    script.settle(WORKERS);
    script.pass(Duration::from_mins(1));
    script
}

#[test]
fn a_child_waits_for_its_parent_to_be_ready() {
    let mut script = Script::new();
    script.edit_image(
        "child",
        &json!({"image": "v2.24.1", "parentRefs": [{"name": WORKERS}]}),
    );
    script.settle("child");
    assert_eq!(script.condition("child", "Ready"), "False ParentNotReady");
    script.settle(WORKERS);
    script.settle("child");
    assert_eq!(script.condition("child", "Ready"), "True Verified");
}

#[test]
fn a_change_of_a_parent_affects_its_children_and_the_rollout() {
    let mut script = family();
    let affected = script.edit_image("base", &json!({"interval": "2h"}));
    assert_eq!(
        affected.due,
        [image_key(WORKERS), Key::Rollout, image_key("base")]
    );
}

#[test]
fn a_former_parent_affects_only_itself() {
    let mut script = family();
    script.edit_image(WORKERS, &json!({"parentRefs": []}));
    assert_eq!(
        script.edit_image("base", &json!({"interval": "2h"})).due,
        [image_key("base")]
    );
}

#[test]
fn a_child_keeps_its_result_while_the_intent_of_its_parent_is_about_to_fall() {
    let mut script = family();
    script.edit_repository(&signer_is("beta"));
    let waiting = script.reconcile(WORKERS);
    assert!(!waiting.has_written && waiting.checks.is_empty());

    script.reconcile("base");
    script.reconcile(WORKERS);
    assert_eq!(
        script.status(WORKERS)["resolved"]["trust"]["intent"],
        "beta"
    );
}

#[test]
fn a_child_does_not_wait_for_ever_for_its_parent_to_be_judged() {
    let mut script = family();
    script.edit_repository(&signer_is("beta"));
    script.pass(timing::ANCESTOR_GRACE_PERIOD);
    script.settle(WORKERS);
    assert!(script.status(WORKERS)["resolved"].is_null());
}

#[test]
fn a_child_whose_parent_stands_gets_no_grace_period() {
    let mut script = family();
    script.edit_repository(&json!({"timeout": "5s"}));
    script.edit_image(WORKERS, &json!({"image": "v2.24.2"}));
    assert!(script.reconcile(WORKERS).result_check().is_some());
}

#[test]
fn no_step_is_taken_while_an_ancestor_has_been_edited_and_not_judged() {
    let mut script = family();
    script.edit_image("base", &json!({"image": "v2.24.3"}));
    assert!(script.reconcile_rollout().actions.is_empty());
    assert_eq!(script.rollout_ready(), "False ImageNotReady");
}

#[test]
fn the_ancestors_are_read_again_before_a_step() {
    assert_eq!(
        family().reconcile_rollout().actions,
        [
            "DryRun",
            "WriteMeasurements",
            "WriteNodeVersion",
            "MarkApplied"
        ]
    );
}

#[test]
fn an_image_that_leaves_the_shard_is_forgotten_and_no_longer_written() {
    let mut script = Script::with(Settings {
        selector: "!shard".parse().unwrap(),
        ..Settings::default()
    });
    script.settle(WORKERS);
    let moved = json!({"metadata": {"labels": {"shard": "b"}}, "spec": {"image": "v2.24.1"}});
    let affected = script.apply(Watch::IMAGES, WORKERS, &moved);
    assert_eq!(affected.gone, [image_key(WORKERS)]);
    assert_eq!(affected.due, []);
    assert!(!script.settle(WORKERS).has_written);
    assert_eq!(
        script
            .edit_repository(&json!({"timeout": "5s"}))
            .due
            .iter()
            .find(|key| **key == image_key(WORKERS)),
        None
    );
}

#[test]
fn the_result_of_another_shard_is_judged_for_the_target_that_it_names() {
    let mut writer = Script::new();
    writer.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    writer.settle(WORKERS);
    let mut image = writer.get(Watch::IMAGES, WORKERS).clone();
    image["metadata"]["labels"] = json!({"shard": "b"});

    let target = serde_json::from_value(json!({"region": "us-east-2"})).unwrap();
    let mut script = Script::with(Settings {
        target,
        selector: "!shard".parse().unwrap(),
        rollout: true,
        ..Settings::default()
    });
    script.apply(Watch::IMAGES, WORKERS, &image);
    assert_eq!(
        script.reconcile_rollout().actions,
        [
            "DryRun",
            "WriteMeasurements",
            "WriteNodeVersion",
            "MarkApplied"
        ]
    );
}

/// The same family, with an output, after `base` has moved to a shard that is down.
pub fn family_across_shards() -> Script {
    let mut script = family_in(Script::with(Settings {
        selector: "!shard".parse().unwrap(),
        ..scene::settings()
    }));
    script.edit_repository(&json!({"allowUnsignedOutputs": true}));
    script.edit_image(
        WORKERS,
        &json!({"output": {"namespace": scene::OUTPUT_NAMESPACE, "name": "image"}}),
    );
    script.apply(
        Watch::IMAGES,
        "base",
        &json!({"metadata": {"labels": {"shard": "b"}}}),
    );
    assert_eq!(
        script.reconcile_output("image", Ok(())).actions,
        ["created"]
    );
    script
}

#[test]
fn a_revoked_parent_in_a_shard_that_is_down_takes_result_and_output_away_at_once() {
    let mut script = family_across_shards();
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    assert_eq!(
        script.reconcile_output("image", Ok(())).actions,
        ["removed"]
    );
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False ParentNotReady");
}

#[test]
fn such_a_parent_takes_the_result_away_also_while_the_keys_cannot_be_read() {
    let mut script = family_across_shards();
    script.edit_repository(&scene::trusting(None));
    script.restart_without(Watch::SECRETS);
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "False ParentNotReady");
}

#[test]
fn an_edit_of_a_parent_in_a_shard_that_is_down_takes_only_the_output_away() {
    let mut script = family_across_shards();
    script.edit_image("base", &json!({"image": "v2.24.3"}));
    assert!(script.reconcile_output("image", Ok(())).actions.is_empty());
    script.pass(timing::ANCESTOR_GRACE_PERIOD);
    assert_eq!(
        script.reconcile_output("image", Ok(())).actions,
        ["removed"]
    );
    script.reconcile(WORKERS);
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(
        script.condition(WORKERS, "OutputWritten"),
        "False ImageNotReady"
    );
}

#[test]
fn a_change_of_an_image_affects_all_of_its_descendants() {
    let mut script = family();
    script.edit_image(
        "grandchild",
        &json!({"image": "v2.24.2", "parentRefs": [{"name": WORKERS}]}),
    );
    let affected = script.edit_image("base", &json!({"interval": "2h"}));
    assert!(affected.due.contains(&image_key("grandchild")));
}
