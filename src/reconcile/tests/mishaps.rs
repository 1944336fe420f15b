//! Restores from a backup, and what a later release has left behind.

use serde_json::{Value, json};

use super::environment::Environment;
use super::scene::{self, APPLIED, BASE, JOIN_CONFIG, REPOSITORY, ROLLOUT, WORKERS, output_of};
use super::view::LATER_FIELD;

/// No operator runs meanwhile.
pub fn restore(env: &mut Environment) {
    env.tell("the images, the output and the rollout are restored from a backup");
    for id in [output_of(WORKERS), BASE, WORKERS, ROLLOUT] {
        if env.truth().has(id) {
            let backup = scene::as_restored(env.truth().get(id));
            env.api.delete(id);
            env.api.create(id, backup);
        }
    }
    env.past.forget_the_image();
}

/// No operator runs meanwhile.
pub fn roll_the_operator_back(env: &mut Environment) {
    let truth = env.truth();
    let mut record = truth.applied();
    let image = if truth.has(BASE) && env.story.len().is_multiple_of(2) {
        BASE
    } else {
        WORKERS
    };
    let has_a_result = !truth.result_version(image).is_empty();
    match env.rng.u8(..3) {
        0 if record.is_object() => {
            env.tell("a later release has written the record of the last step");
            record["configBefore"] = json!({"digest": "later"});
            set_applied(env, &json!(record.to_string()));
        }
        0 | 1 if has_a_result => {
            env.tell(format!(
                "a later release has written the result of {}",
                image.1
            ));
            let later = json!({"measurements": {"rtmr1": {"expected": "00"}}});
            env.api
                .patch(image, &json!({"status": {"resolved": later}}));
        }
        _ => {
            let id = env
                .rng
                .choice([ROLLOUT, ROLLOUT, WORKERS, BASE, REPOSITORY])
                .unwrap();
            env.tell(format!(
                "the spec of {} has a field of a later release",
                id.1
            ));
            env.edit(id, json!({LATER_FIELD: true}));
        }
    }
}

/// People remove what the operator has said that it cannot read.
pub fn end(env: &mut Environment) {
    for id in [ROLLOUT, WORKERS, BASE, REPOSITORY] {
        env.edit(id, json!({LATER_FIELD: null}));
    }
    if env.truth().applied()["configBefore"].is_object() {
        set_applied(env, &Value::Null);
    }
}

fn set_applied(env: &mut Environment, record: &Value) {
    env.api.patch(
        JOIN_CONFIG,
        &json!({"metadata": {"annotations": {APPLIED: record}}}),
    );
}
