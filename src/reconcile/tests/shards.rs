//! The images of a second shard: a parent of the image that the rollout follows, and one with an
//! output of its own.

use serde_json::{Value, json};

use super::api_server::Id;
use super::environment::Environment;
use super::scene::{BASE, BASE_VERSION, EDGE, OUTPUT_NAMESPACE, REPOSITORY, VERSIONS, WORKERS};

/// The selectors of the two operators.
pub const SELECTORS: [&str; 2] = ["!shard", "shard"];

pub fn begin(env: &mut Environment) {
    env.tell("the image has a parent in a second shard");
    create(env, BASE, &json!({"image": BASE_VERSION}));
    env.edit(WORKERS, json!({"parentRefs": [{"name": BASE.1}]}));
    env.edit(REPOSITORY, json!({"allowUnsignedOutputs": true}));
}

pub fn create_or_delete_edge(env: &mut Environment) {
    if env.truth().has(EDGE) {
        env.tell("the image edge is deleted");
        env.api.delete(EDGE);
    } else {
        env.tell("the image edge is created in the second shard");
        let output = json!({"namespace": OUTPUT_NAMESPACE, "name": EDGE.1});
        create(env, EDGE, &json!({"image": VERSIONS[1], "output": output}));
    }
}

fn create(env: &mut Environment, image: Id, spec: &Value) {
    env.api.create(
        image,
        json!({"metadata": {"labels": {"shard": "b"}}, "spec": spec}),
    );
}

/// The place in [`SELECTORS`] of the operator that answers for an image.
pub fn of(image: Id) -> usize {
    usize::from(image != WORKERS)
}
