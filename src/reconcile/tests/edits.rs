//! What people, publishers and Constellation do to the objects in every history.

use serde_json::json;

use super::api_server::Id;
use super::environment::Environment;
use super::scene::{
    self, JOIN_CONFIG, KEYS, NODE, NODE_VERSION, REPOSITORY, ROLLOUT, SECRET, VERSIONS, WORKERS,
};
use crate::api::RECONCILE_ANNOTATION;

fn any_version(env: &mut Environment) -> &'static str {
    env.rng.choice(VERSIONS).unwrap()
}

fn any_key(env: &mut Environment) -> &'static scene::Key {
    &KEYS[env.rng.usize(..KEYS.len())]
}

pub fn track_a_range(env: &mut Environment) {
    env.tell("the image tracks a range throughout");
    let spec = json!({"image": null, "track": {"versions": "~2.24"}, "interval": "4m"});
    env.api.patch(WORKERS, &json!({"spec": spec}));
}

fn change_the_lists(env: &mut Environment, newest: &'static str) {
    env.tell(format!(
        "the lists end at {newest}, and a re-check is asked for"
    ));
    env.repository.newest_listed = newest.into();
    let request = json!({RECONCILE_ANNOTATION: env.story.len().to_string()});
    env.api
        .patch(WORKERS, &json!({"metadata": {"annotations": request}}));
}

pub fn edit_image(env: &mut Environment) {
    let version = any_version(env);
    if env.truth().tracks_a_range(WORKERS) {
        return change_the_lists(env, version);
    }
    env.tell(format!("the image is set to {version}"));
    env.api.patch(WORKERS, &json!({"spec": {"image": version}}));
}

pub fn edit_repository(env: &mut Environment) {
    let key = if env.rng.bool() {
        Some(any_key(env))
    } else {
        None
    };
    env.tell(format!(
        "the repository trusts {}",
        key.map_or("the Secret", |key| key.name)
    ));
    env.api
        .patch(REPOSITORY, &json!({"spec": scene::trusting(key)}));
}

pub fn edit_secret(env: &mut Environment) {
    if env.truth().has(SECRET) && env.rng.u8(..3) == 0 {
        delete(env, SECRET);
        return;
    }
    let key = any_key(env);
    env.tell(format!("the Secret is created anew with {}", key.name));
    env.api.delete(SECRET);
    env.api.create(SECRET, scene::secret(key));
}

fn delete(env: &mut Environment, id: Id) {
    if env.rng.bool() {
        env.tell(format!("{} is deleted", id.1));
        env.api.delete(id);
    } else {
        env.tell(format!("{} is deleted, and a finalizer holds it", id.1));
        env.api.patch(
            id,
            &json!({"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}),
        );
    }
}

pub fn sign_anew(env: &mut Environment) {
    let key = any_key(env);
    env.tell(format!("every image is signed with {} alone", key.name));
    env.repository.signer = key;
}

pub fn toggle_outage(env: &mut Environment) {
    let is_down = !env.repository.is_down;
    env.tell(if is_down {
        "the repository goes down"
    } else {
        "the repository is back"
    });
    env.repository.is_down = is_down;
}

pub fn toggle_suspension(env: &mut Environment) {
    let suspend = env.truth().rollout_is_active();
    env.tell(if suspend {
        "the rollout is suspended"
    } else {
        "the rollout is resumed"
    });
    env.api
        .patch(ROLLOUT, &json!({"spec": {"suspend": suspend}}));
}

pub fn delete_or_create_rollout(env: &mut Environment) {
    if env.truth().has(ROLLOUT) {
        delete(env, ROLLOUT);
    } else {
        env.tell("the rollout is created anew");
        env.api.delete(ROLLOUT);
        env.api.create(ROLLOUT, scene::rollout());
    }
}

/// A whole upgrade by a person, or a repeat of the last one. Both objects change in one moment.
pub fn apply_by_hand(env: &mut Environment) {
    // Half of the time the person takes the last step back.
    let last_step = env.truth().applied();
    let undone = VERSIONS
        .into_iter()
        .find(|version| last_step["plan"]["from"]["version"] == *version);
    let version = match undone {
        Some(version) if env.rng.bool() => version,
        _ => any_version(env),
    };
    env.bootloader += 1;
    env.tell(format!("a person applies {version}"));
    env.api
        .patch(JOIN_CONFIG, &scene::expecting(version, env.bootloader));
    env.api.patch(NODE_VERSION, &scene::running(version));
}

pub fn edit_another_key_of_join_config(env: &mut Environment) {
    env.bootloader += 1;
    env.tell("a person edits another key of join-config");
    let mut config = env.truth().attestation_config();
    config["bootloaderVersion"] = json!(env.bootloader);
    env.api.patch(
        JOIN_CONFIG,
        &json!({"data": {"attestationConfig": config.to_string()}}),
    );
}

/// What Constellation's node operator does. Returns whether there was anything to replace.
pub fn replace_nodes(env: &mut Environment) -> bool {
    let changes = env.api.log.len();
    env.api
        .patch(NODE, &scene::node_with(env.truth().cluster_version()));
    let has_replaced = env.api.log.len() > changes;
    if has_replaced {
        env.tell("the nodes are replaced");
    }
    has_replaced
}
