//! When an image's ConfigMap is written, mended and removed.

use serde_json::{Value, json};

use super::script::{Script, WORKERS, image_key, raw};
use crate::api::Reason;
use crate::reconcile::object::Key;
use crate::reconcile::output::{Change, Step, confirm_removal};
use crate::reconcile::state::Settings;
use crate::reconcile::tests::api_server::error;
use crate::reconcile::tests::scene::{self, KEYS, OUTPUT_NAMESPACE, OUTPUTS};
use crate::reconcile::timing;
use crate::reconcile::watch::{Watch, WatchEvent};

pub const NAME: &str = "image";

fn output(name: &str) -> Value {
    json!({"output": {"namespace": OUTPUT_NAMESPACE, "name": name}})
}

/// An image that is Ready, and whose output is not written yet. Images with the label `other` are
/// another shard's.
pub fn unwritten() -> Script {
    let mut script = Script::with(Settings {
        rollout: true,
        selector: "!other".parse().unwrap(),
        output_namespaces: vec![OUTPUT_NAMESPACE],
        ..Settings::default()
    });
    script.edit_repository(&json!({"allowUnsignedOutputs": true}));
    script.edit_image(WORKERS, &output(NAME));
    script.settle(WORKERS);
    script
}

pub fn written() -> Script {
    let mut script = unwritten();
    assert_eq!(write(&mut script), "created");
    script
}

/// Reconciles the output, and returns what was done to it.
pub fn write(script: &mut Script) -> String {
    script.reconcile_output(NAME, Ok(())).actions.concat()
}

pub fn says(script: &mut Script, image: &str) -> String {
    script.reconcile(image);
    script.condition(image, "OutputWritten")
}

fn data(script: &Script) -> Value {
    script.get(OUTPUTS, NAME)["data"].clone()
}

/// An image with the same output, created after `workers`.
fn add_younger(script: &mut Script, name: &str) {
    let metadata = json!({"creationTimestamp": "2027-01-01T00:00:00Z"});
    script.apply(
        Watch::IMAGES,
        name,
        &json!({"metadata": metadata, "spec": output(NAME)}),
    );
    script.edit_image(name, &json!({"image": "v2.24.1"}));
    script.settle(name);
}

#[test]
fn an_output_is_written_once_and_its_condition_only_informs() {
    let mut script = unwritten();
    assert_eq!(says(&mut script, WORKERS), "False Progressing");
    assert_eq!(script.condition(WORKERS, "Ready"), "True Verified");
    assert_eq!(write(&mut script), "created");
    assert_eq!(data(&script)["REFERENCE"], scene::reference("v2.24.0"));
    assert_eq!(says(&mut script, WORKERS), "True Written");
    assert_eq!(write(&mut script), "");
}

#[test]
fn an_edit_of_the_image_replaces_the_values_with_no_moment_without_them() {
    let mut script = written();
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    assert_eq!(write(&mut script), "");
    script.settle(WORKERS);
    assert_eq!(write(&mut script), "updated");
    assert_eq!(data(&script)["VERSION"], "v2.24.1");
}

#[test]
fn whatever_is_done_to_the_data_is_mended_and_other_labels_stay() {
    for edit in [
        json!({"data": {"REFERENCE": "ami-forged"}}),
        json!({"data": {"VERSION": null, "MORE": "x"}}),
        json!({"binaryData": {"MORE": "eA=="}}),
    ] {
        let mut script = written();
        let before = data(&script);
        script.apply(
            OUTPUTS,
            NAME,
            &json!({"metadata": {"labels": {"team": "a"}}}),
        );
        let affected = script.apply(OUTPUTS, NAME, &edit);
        assert_eq!(
            affected.due,
            [image_key(WORKERS), Key::Output("apps/image".into())]
        );
        assert_eq!([write(&mut script), write(&mut script)], ["updated", ""]);
        assert_eq!(data(&script), before);
        assert_eq!(script.get(OUTPUTS, NAME)["metadata"]["labels"]["team"], "a");
    }
}

#[test]
fn an_edit_that_was_made_immutable_is_mended_by_a_new_config_map() {
    let mut script = written();
    script.apply(
        OUTPUTS,
        NAME,
        &json!({"immutable": true, "data": {"REFERENCE": "x"}}),
    );
    assert_eq!(
        [write(&mut script), write(&mut script)],
        ["removed", "created"]
    );
}

#[test]
fn an_output_goes_at_once_with_its_image_its_name_or_its_permission() {
    let changes: [fn(&mut Script); 7] = [
        |script| _ = script.delete(Watch::IMAGES, WORKERS),
        |script| {
            let deleted = json!({"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}});
            script.apply(Watch::IMAGES, WORKERS, &deleted);
        },
        |script| _ = script.edit_image(WORKERS, &output("other")),
        |script| _ = script.edit_image(WORKERS, &json!({"output": null})),
        |script| _ = script.edit_repository(&json!({"allowUnsignedOutputs": false})),
        |script| _ = script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]})),
        |script| _ = script.edit_repository(&json!({"revokedImages": [{"image": "v2.24"}]})),
    ];
    for (index, change) in changes.iter().enumerate() {
        let mut script = written();
        change(&mut script);
        assert_eq!(write(&mut script), "removed", "change {index}");
    }
}

#[test]
fn an_output_whose_key_is_gone_is_removed_even_if_the_status_cannot_be_written() {
    let mut script = written();
    script.edit_repository(&scene::trusting(Some(&KEYS[1])));
    let waiting = script.reconcile_output(NAME, Ok(()));
    assert_eq!(waiting.wakes_after, Some(timing::OUTPUT_GRACE_PERIOD));
    script.pass(timing::OUTPUT_GRACE_PERIOD);
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn an_output_that_a_finalizer_holds_is_emptied() {
    let mut script = written();
    let deleted = json!({"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}});
    script.apply(OUTPUTS, NAME, &deleted);
    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!([write(&mut script), write(&mut script)], ["updated", ""]);
    assert_eq!(data(&script), json!({}));
}

#[test]
fn a_config_map_that_no_node_image_controls_is_never_touched() {
    let owner = |api_version: &str, controller: bool| json!([{"apiVersion": api_version, "kind": "NodeImage", "name": WORKERS, "uid": "1", "controller": controller}]);
    for owners in [
        Value::Null,
        owner("update.edgeless.systems/v1alpha1", true),
        owner("nodeimage.dev/v1alpha1", false),
    ] {
        let mut script = unwritten();
        script.apply(
            OUTPUTS,
            NAME,
            &json!({"metadata": {"ownerReferences": owners}}),
        );
        assert_eq!(write(&mut script), "");
        assert_eq!(
            script.reconcile(WORKERS).event_reasons(),
            [Reason::OutputConflict]
        );
        script.delete(Watch::IMAGES, WORKERS);
        assert_eq!(write(&mut script), "");
    }
}

#[test]
fn the_oldest_image_has_the_config_map_whether_it_is_ready_or_not() {
    let mut script = written();
    add_younger(&mut script, "a-younger");
    assert_eq!(says(&mut script, "a-younger"), "False OutputConflict");

    script.edit_image(WORKERS, &json!({"signingIntent": "unknown"}));
    assert_eq!(says(&mut script, WORKERS), "False ImageNotReady");
    assert_eq!([write(&mut script), write(&mut script)], ["removed", ""]);

    let affected = script.delete(Watch::IMAGES, WORKERS);
    assert!(affected.due.contains(&image_key("a-younger")));
    assert_eq!(write(&mut script), "created");
    assert_eq!(says(&mut script, "a-younger"), "True Written");
}

#[test]
fn a_config_map_passes_to_the_next_image_with_its_owner_reference() {
    let mut script = written();
    add_younger(&mut script, "younger");
    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(write(&mut script), "updated");
    let owners = &script.get(OUTPUTS, NAME)["metadata"]["ownerReferences"];
    assert_eq!(owners[0]["name"], "younger");
}

#[test]
fn the_output_of_another_shard_is_left_to_it() {
    let mut script = written();
    script.apply(
        Watch::IMAGES,
        WORKERS,
        &json!({"metadata": {"labels": {"other": "1"}}}),
    );
    add_younger(&mut script, "younger");
    assert_eq!(write(&mut script), "");
    script.delete(Watch::IMAGES, "younger");

    // The watch has yet to bring the image, as if it were new.
    script.observe(Watch::IMAGES, WatchEvent::ListStarted);
    script.observe(Watch::IMAGES, WatchEvent::ListEnded);
    assert_eq!(write(&mut script), "");

    script.list(Watch::IMAGES);
    let affected = script.delete(Watch::IMAGES, WORKERS);
    assert!(affected.due.contains(&Key::Output("apps/image".into())));
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn only_a_refusal_removes_an_output_whose_image_cannot_be_read() {
    let mut script = written();
    let confirm = |script: &Script| {
        confirm_removal(
            &script.reconciler.cluster,
            &"apps/image".into(),
            WORKERS,
            Err(error(500)),
        )
    };
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    assert_eq!(confirm(&script), Ok(true));
    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(confirm(&script), Err(error(500)));
}

#[test]
fn an_output_in_another_namespace_is_refused_with_the_setting_to_change() {
    let mut script = unwritten();
    script.edit_image(WORKERS, &json!({"output": {"namespace": "elsewhere"}}));
    assert_eq!(says(&mut script, WORKERS), "False NamespaceNotAllowed");
    assert!(
        script
            .message(WORKERS, "OutputWritten")
            .contains("output.namespaces")
    );
    let (step, _) = script
        .reconciler
        .output(&"elsewhere/image".into(), script.now);
    assert!(matches!(step, Step::Nothing));
}

#[test]
fn a_failed_write_is_shown_until_one_succeeds_and_a_race_is_not() {
    for (code, shown) in [
        (403, "ClusterUnavailable"),
        (404, "ClusterUnavailable"),
        (409, "Progressing"),
    ] {
        let mut script = unwritten();
        script.reconcile_output(NAME, Err(error(code)));
        assert_eq!(says(&mut script, WORKERS), format!("False {shown}"));
        write(&mut script);
        assert_eq!(says(&mut script, WORKERS), "True Written");
    }
}

#[test]
fn an_output_that_was_created_while_its_watch_was_down_can_be_removed() {
    let mut script = unwritten();
    script.observe(OUTPUTS, WatchEvent::Failed(error(500)));
    let output = "apps/image".into();
    let Step::Write(write) = script.reconciler.output(&output, script.now).0 else {
        panic!("nothing is written")
    };
    let Change::Create(created) = &write.change else {
        panic!("nothing is created")
    };
    script
        .reconciler
        .output_written(&write, Some(&raw(created)), script.now);

    script.delete(Watch::IMAGES, WORKERS);
    assert_eq!(
        script.reconcile_output(NAME, Err(error(500))).actions,
        ["removed"]
    );
}

#[test]
fn a_failing_watch_on_outputs_holds_up_no_step() {
    let mut script = written();
    script.observe(OUTPUTS, WatchEvent::Failed(error(500)));
    script.edit_image(WORKERS, &json!({"image": "v2.24.1"}));
    script.settle(WORKERS);
    script.reconcile_rollout();
    assert_eq!(script.rollout_ready(), "False RollingOut");
}

#[test]
fn an_output_that_cannot_be_watched_does_not_count_as_written() {
    let mut script = written();
    let affected = script.observe(OUTPUTS, WatchEvent::Failed(error(403)));
    assert!(affected.due.contains(&Key::Output("apps/image".into())));
    assert_eq!(write(&mut script), "");
    assert_eq!(says(&mut script, WORKERS), "False ClusterUnavailable");

    script.observe(OUTPUTS, WatchEvent::Accepted);
    assert_eq!(write(&mut script), "");
    assert_eq!(says(&mut script, WORKERS), "True Written");
}
