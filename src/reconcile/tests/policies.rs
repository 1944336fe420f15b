//! Disturbances of what a platform team sets: windows, a deadline, revocations and an output.

use jiff::SignedDuration;
use serde_json::{Value, json};

use super::environment::Environment;
use super::scene::{self, OUTPUT_NAMESPACE, OUTPUTS, VERSIONS};
use crate::reconcile::watch::Watch;

pub fn begin(env: &mut Environment) {
    env.tell("the image has an output, and the rollout a deadline");
    edit(
        env,
        Watch::REPOSITORIES,
        json!({"allowUnsignedOutputs": true}),
    );
    edit(env, Watch::IMAGES, json!({"output": output()}));
    let deadline = format!("{}s", scene::PROGRESS_DEADLINE.as_secs());
    edit(env, Watch::ROLLOUTS, json!({"progressDeadline": deadline}));
}

pub fn disturb(env: &mut Environment) {
    match env.rng.u8(..8) {
        0..=2 => revoke(env),
        3 | 4 => set_a_window(env),
        5 => toggle_output(env),
        _ => meddle_with_output(env),
    }
}

fn edit(env: &mut Environment, watch: Watch, spec: Value) {
    env.api.patch(watch, &Value::from_iter([("spec", spec)]));
}

fn output() -> Value {
    json!({"namespace": OUTPUT_NAMESPACE, "name": "image"})
}

fn revoke(env: &mut Environment) {
    let mut versions = VERSIONS.to_vec();
    versions.retain(|_| env.rng.u8(..3) == 0);
    env.tell(format!("the revoked images are {versions:?}"));
    env.past.ever_revoked.extend(&versions);
    let entries: Value = versions
        .iter()
        .map(|version| json!({"image": version}))
        .collect();
    edit(env, Watch::REPOSITORIES, json!({"revokedImages": entries}));
}

/// One that opens within a minute, or one that closes within a minute.
fn set_a_window(env: &mut Environment) {
    let soon = scene::time_of_day(env.now.date + SignedDuration::from_mins(1));
    let (start, end) = if env.rng.bool() {
        (soon.as_str(), "23:00")
    } else {
        ("01:00", soon.as_str())
    };
    env.tell(format!("the window is from {start} to {end}"));
    let window = json!({"startTime": start, "endTime": end});
    edit(env, Watch::ROLLOUTS, json!({"windows": [window]}));
}

fn toggle_output(env: &mut Environment) {
    if env.truth().wants_an_output() {
        env.tell("the image no longer has an output");
        edit(env, Watch::IMAGES, json!({"output": null}));
    } else {
        env.tell("the image has an output again");
        edit(env, Watch::IMAGES, json!({"output": output()}));
    }
}

fn meddle_with_output(env: &mut Environment) {
    match env.rng.u8(..5) {
        0 | 1 => {
            env.tell("a person edits the ConfigMap");
            let data = json!({"REFERENCE": "ami-forged", "MORE": "x"});
            env.api.patch(OUTPUTS, &json!({"data": data}));
        }
        2 | 3 => {
            env.tell("a person deletes the ConfigMap");
            env.api.delete(OUTPUTS);
        }
        _ => {
            env.tell("a person puts their own ConfigMap in the output's place");
            env.api.delete(OUTPUTS);
            env.api
                .create(OUTPUTS, json!({"metadata": {"name": "image"}}));
        }
    }
}
