//! Another party that keeps taking our writes back.

use serde_json::json;

use super::outputs::{NAME, says, unwritten, write, written};
use super::rollout::with_a_step_due;
use super::script::{Script, WORKERS, image_key, raw};
use crate::constellation::cluster::{JOIN_CONFIG, NODE_VERSION};
use crate::constellation::record::APPLIED;
use crate::reconcile::output::{Change, Step};
use crate::reconcile::tests::scene::{self, OUTPUTS};
use crate::reconcile::timing;
use crate::reconcile::watch::Watch;

#[test]
fn an_output_that_keeps_being_edited_waits_and_says_so_and_still_goes_at_once() {
    let mut script = written();
    let edit_and_write = |script: &mut Script| {
        script.apply(OUTPUTS, NAME, &json!({"data": {"REFERENCE": "theirs"}}));
        write(script)
    };
    let writes = [(); 4].map(|()| edit_and_write(&mut script));
    assert_eq!(writes, ["updated", "updated", "updated", ""]);
    assert_eq!(says(&mut script, WORKERS), "False OutputConflict");
    assert_eq!(script.reconciler.cluster.outputs.faults(), 1);

    script.pass(timing::REPEATED_WRITE.first);
    assert_eq!(write(&mut script), "updated");
    assert_eq!(edit_and_write(&mut script), "");
    script.edit_repository(&json!({"revokedImages": [{"image": "v2.24.0"}]}));
    assert_eq!(write(&mut script), "removed");
}

#[test]
fn a_status_that_keeps_being_removed_waits_and_counts_as_unwritten() {
    let mut script = Script::ready();
    let key = image_key(WORKERS);
    let mut writes = 0;
    for _ in 0..10 {
        script.apply(Watch::IMAGES, WORKERS, &json!({"status": null}));
        let mut effects = script.reconciler.image(&WORKERS.into(), script.now);
        script.reconciler.pace(&key, &mut effects, script.now);
        if let Some(write) = effects.write {
            let version = write.precondition.resource_version.clone();
            script
                .reconciler
                .status_written(&key, write, version, script.now);
            writes += 1;
        }
    }
    assert_eq!(writes, 4);
    assert_eq!(script.reconciler.failing_writes().count(), 1);
}

#[test]
fn a_step_that_is_taken_back_with_its_record_is_repeated_after_a_pause() {
    let mut script = with_a_step_due();
    let mut old_config = scene::expecting("v2.24.0", 0);
    old_config["metadata"] = json!({"annotations": {APPLIED: null}});
    for _ in 0..4 {
        assert!(!script.reconcile_rollout().actions.is_empty());
        script.apply(Watch::JOIN_CONFIG, JOIN_CONFIG, &old_config);
        script.apply(
            Watch::NODE_VERSION,
            NODE_VERSION,
            &scene::running("v2.24.0"),
        );
    }

    let waiting = script.reconcile_rollout();
    assert!(waiting.actions.is_empty());
    assert_eq!(script.rollout_ready(), "False ClusterChanged");
    script.pass(waiting.wakes_after.unwrap());
    assert!(!script.reconcile_rollout().actions.is_empty());
}

#[test]
fn a_key_that_a_webhook_adds_to_our_write_is_left_until_somebody_edits_it() {
    let mut script = unwritten();
    let Step::Write(create) = script.reconciler.output(&"apps/image".into(), script.now).0 else {
        panic!("nothing is written")
    };
    let Change::Create(object) = &create.change else {
        panic!("nothing is created")
    };
    script.apply(OUTPUTS, NAME, object);
    script.apply(OUTPUTS, NAME, &json!({"data": {"TEAM": "a"}}));
    let admitted = raw(script.get(OUTPUTS, NAME));
    script
        .reconciler
        .output_written(&create, Some(&admitted), script.now);
    assert_eq!(write(&mut script), "");
    assert_eq!(says(&mut script, WORKERS), "True Written");

    script.apply(OUTPUTS, NAME, &json!({"data": {"TEAM": "b"}}));
    assert_eq!(write(&mut script), "updated");
}
