//! A change to each of the less common things that a stored result rests on.

use serde_json::{Value, json};

use super::environment::Environment;
use super::scene::{self, KEYS, NODE, OWN_ROOT, REPOSITORY, ROOT, TABLE, TABLE_KEYS, WORKERS};

pub fn begin(env: &mut Environment) {
    env.tell("the Nodes have an architecture, and the tables are signed");
    set_label(env, scene::ARCHITECTURE, "x86_64");
    env.api
        .create(TABLE, json!({"data": {"info.json": "first"}}));
    env.edit(
        REPOSITORY,
        json!({"lookupTableKeys": [{"pem": TABLE_KEYS[0].pem}]}),
    );
    env.repository.is_logged = env.rng.bool();
}

pub fn disturb(env: &mut Environment) {
    match env.rng.u8(..9) {
        0 => change_table_key(env),
        1 => {
            let required = !env.truth().requires_the_log();
            env.tell(format!("the log is required: {required}"));
            env.edit(
                REPOSITORY,
                json!({"transparencyLog": {"required": required}}),
            );
        }
        2 => change_root(env),
        3 => {
            let region = env.rng.choice(["eu-west-1", "us-east-2"]).unwrap();
            set_label(env, scene::REGION, region);
        }
        4 => {
            let architecture = env.rng.choice(["x86_64", "aarch64"]).unwrap();
            set_label(env, scene::ARCHITECTURE, architecture);
        }
        5 => demote_key(env),
        // A range has neither pins nor a local table.
        _ if env.truth().tracks_a_range(WORKERS) => change_table_key(env),
        6 => toggle(env, "measurements", scene::registers(scene::VERSIONS[0])),
        7 => toggle(env, "lookupTableRef", json!({"name": TABLE.1})),
        _ => {
            env.tell("the local table is edited");
            let text = env.story.len().to_string();
            env.api.patch(TABLE, &json!({"data": {"info.json": text}}));
        }
    }
}

fn set_label(env: &mut Environment, label: &str, value: &str) {
    env.tell(format!("the Nodes' {label} is {value}"));
    env.api
        .patch(NODE, &json!({"metadata": {"labels": {label: value}}}));
}

fn toggle(env: &mut Environment, field: &str, value: Value) {
    let is_set = !env.truth().spec(WORKERS)[field].is_null();
    env.tell(format!("the image has {field}: {}", !is_set));
    env.edit(
        WORKERS,
        json!({field: if is_set { Value::Null } else { value }}),
    );
}

fn change_table_key(env: &mut Environment) {
    let key = TABLE_KEYS.get(env.rng.usize(..=TABLE_KEYS.len()));
    env.tell(format!(
        "tables must be signed by {}",
        key.map_or("nobody", |key| key.name)
    ));
    env.edit(
        REPOSITORY,
        json!({"lookupTableKeys": key.map(|key| json!([{"pem": key.pem}]))}),
    );
}

fn change_root(env: &mut Environment) {
    if env.truth().names_the_root() {
        env.tell("the trusted root is the one that is built in");
        env.edit(
            REPOSITORY,
            json!({"transparencyLog": {"trustedRootRef": null}}),
        );
        return;
    }
    env.tell("the trusted root is another");
    if !env.truth().has(ROOT) {
        env.api
            .create(ROOT, json!({"data": {"trusted_root.json": *OWN_ROOT}}));
    }
    env.edit(
        REPOSITORY,
        json!({"transparencyLog": {"trustedRootRef": {"name": ROOT.1}}}),
    );
}

fn demote_key(env: &mut Environment) {
    env.tell("key A moves to a lesser intent");
    let intent = |name: &str, key: usize| json!({"name": name, "keys": [{"pem": KEYS[key].pem}]});
    env.edit(
        REPOSITORY,
        json!({"signingIntents": [intent("release", 1), intent("beta", 0)]}),
    );
}
