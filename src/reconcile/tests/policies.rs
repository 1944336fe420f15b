//! Disturbances of what a platform team sets: windows, a deadline, force, revocations and an output.

use jiff::SignedDuration;
use serde_json::{Value, json};

use super::api_server::merge;
use super::environment::Environment;
use super::scene::{
    self, JOIN_CONFIG, NODE_VERSION, OUTPUT_NAMESPACE, REPOSITORY, ROLLOUT, VERSIONS, WORKERS,
    output_of,
};

pub fn begin(env: &mut Environment) {
    env.tell("the image has an output, and the rollout a deadline");
    env.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
    env.edit(WORKERS, json!({"output": output()}));
    let deadline = format!("{}s", scene::PROGRESS_DEADLINE.as_secs());
    env.edit(ROLLOUT, json!({"progressDeadline": deadline}));
}

pub fn disturb(env: &mut Environment) {
    match env.rng.u8(..13) {
        0..=2 => revoke(env),
        8..=11 => force(env),
        12 => enforce_another_register(env),
        3 | 4 => set_a_window(env),
        5 => toggle_output(env),
        _ => meddle_with_output(env),
    }
}

fn output() -> Value {
    json!({"namespace": OUTPUT_NAMESPACE, "name": WORKERS.1})
}

fn revoke(env: &mut Environment) {
    let mut versions = VERSIONS.to_vec();
    versions.push(scene::BASE_VERSION);
    versions.retain(|_| env.rng.u8(..4) == 0);
    env.tell(format!("the revoked images are {versions:?}"));
    env.past.ever_revoked.extend(&versions);
    let entries: Value = versions
        .iter()
        .map(|version| json!({"image": version}))
        .collect();
    env.edit(REPOSITORY, json!({"revokedImages": entries}));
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
    env.edit(ROLLOUT, json!({"windows": [window]}));
}

fn toggle_output(env: &mut Environment) {
    if env.truth().wants_an_output(WORKERS) {
        env.tell("the image no longer has an output");
        env.edit(WORKERS, json!({"output": null}));
    } else {
        env.tell("the image has an output again");
        env.edit(WORKERS, json!({"output": output()}));
    }
}

fn meddle_with_output(env: &mut Environment) {
    match env.rng.u8(..5) {
        0 | 1 => {
            env.tell("a person edits the ConfigMap");
            let data = json!({"REFERENCE": "ami-forged", "MORE": "x"});
            env.api.patch(output_of(WORKERS), &json!({"data": data}));
        }
        2 | 3 => {
            env.tell("a person deletes the ConfigMap");
            env.api.delete(output_of(WORKERS));
        }
        _ => {
            env.tell("a person puts their own ConfigMap in the output's place");
            env.api.delete(output_of(WORKERS));
            env.api.create(output_of(WORKERS), json!({}));
        }
    }
}

/// Mostly for the step to the image's result, which may be a step back.
fn force(env: &mut Environment) {
    let truth = env.truth();
    let force = json!({"from": truth.cluster_version(), "to": truth.result_version(WORKERS)});
    let force = if force["to"] == "" || env.rng.u8(..5) == 0 {
        Value::Null
    } else {
        force
    };
    if env.truth().spec(ROLLOUT)["force"] == force {
        return;
    }
    env.tell(format!("the rollout's force is {force}"));
    env.edit(ROLLOUT, json!({"force": force}));
    env.past.force_set_in = env.truth().get(ROLLOUT)["metadata"]["generation"]
        .as_u64()
        .unwrap_or(0);
}

/// No image has that register, so none fits the cluster.
fn enforce_another_register(env: &mut Environment) {
    env.tell("a person enforces the register 9");
    set_register_9(env, &scene::registers(VERSIONS[0])["4"]);
}

fn set_register_9(env: &mut Environment, value: &Value) {
    let mut config = env.truth().attestation_config();
    merge(&mut config, &json!({"measurements": {"9": value}}));
    env.api.patch(
        JOIN_CONFIG,
        &json!({"data": {"attestationConfig": config.to_string()}}),
    );
}

/// What is left of these would keep the rollout from settling as it otherwise must.
pub fn end(env: &mut Environment) {
    env.edit(ROLLOUT, json!({"force": null}));
    set_register_9(env, &Value::Null);
}

pub fn force_a_rollback(env: &mut Environment) {
    let [older, .., newer] = VERSIONS;
    env.tell(format!(
        "the cluster runs {newer}, and a force leads back to {older}"
    ));
    env.api
        .patch(JOIN_CONFIG, &scene::expecting(newer, env.bootloader));
    env.api.patch(NODE_VERSION, &scene::running(newer));
    env.edit(ROLLOUT, json!({"force": {"from": newer, "to": older}}));
}
