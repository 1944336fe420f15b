//! The objects of a small Constellation cluster.

use std::collections::BTreeSet;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use jiff::Timestamp;
use nodeimage_testkit::log::Log;
use serde_json::{Value, json};

use super::api_server::{ApiServer, Id, merge};
use crate::reconcile::Reconciler;
use crate::reconcile::state::Settings;
use crate::reconcile::watch::Watch;

/// Each is one patch step from every earlier one.
pub const VERSIONS: [&str; 4] = ["v2.24.0", "v2.24.1", "v2.24.2", "v2.24.3"];
pub const IN_FLIGHT: &str = "nodeimage.dev/in-flight";
pub const APPLIED: &str = "nodeimage.dev/applied";
pub const OUTPUT_NAMESPACE: &str = "apps";
pub const OUTPUTS: Watch = Watch::outputs(OUTPUT_NAMESPACE);
/// The version of `base`, which no other image takes.
pub const BASE_VERSION: &str = "v2.23.0";
pub const PROGRESS_DEADLINE: Duration = Duration::from_secs(10);
pub const REGION: &str = "topology.kubernetes.io/region";
pub const ARCHITECTURE: &str = "kubernetes.io/arch";
const NODE_IMAGE: &str = "constellation.edgeless.systems/node-image";

/// The image that the rollout follows.
pub const WORKERS: Id = (Watch::IMAGES, "workers");
/// Its parent, in the second shard.
pub const BASE: Id = (Watch::IMAGES, "base");
/// An image of the second shard, whose output is in the same namespace as that of `workers`.
pub const EDGE: Id = (Watch::IMAGES, "edge");
pub const REPOSITORY: Id = (Watch::REPOSITORIES, "default");
pub const ROLLOUT: Id = (Watch::ROLLOUTS, "cluster");
pub const SECRET: Id = (Watch::SECRETS, "key");
pub const TABLE: Id = (Watch::CONFIG_MAPS, "table");
pub const ROOT: Id = (Watch::CONFIG_MAPS, "root");
pub const NODE: Id = (Watch::NODES, "node");
pub const JOIN_SERVICE: Id = (Watch::JOIN_SERVICE, "join-service");
pub const JOIN_CONFIG: Id = (Watch::JOIN_CONFIG, "join-config");
pub const NODE_VERSION: Id = (Watch::NODE_VERSION, "constellation-version");

/// An image's output has the name of the image.
pub fn output_of(image: Id) -> Id {
    (OUTPUTS, image.1)
}

/// An object whose name is not known beforehand.
pub fn id(watch: Watch, name: &str) -> Id {
    static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock().unwrap();
    let kept = names
        .get(name)
        .copied()
        .unwrap_or_else(|| name.to_owned().leak());
    names.insert(kept);
    (watch, kept)
}

pub struct Key {
    pub name: &'static str,
    pub pem: String,
    pub base64: String,
    pub fingerprint: String,
}

fn new_key(name: &'static str) -> Key {
    let key = nodeimage_testkit::Key::default();
    Key {
        name,
        pem: key.pem(),
        base64: nodeimage_testkit::base64(key.pem()),
        fingerprint: key.fingerprint(),
    }
}

pub static KEYS: LazyLock<[Key; 2]> = LazyLock::new(|| ["key A", "key B"].map(new_key));
pub static TABLE_KEYS: LazyLock<[Key; 2]> =
    LazyLock::new(|| ["table key A", "table key B"].map(new_key));
/// A Sigstore trusted root, other than the one that is built in.
pub static OWN_ROOT: LazyLock<String> =
    LazyLock::new(|| std::fs::read_to_string(Log::default().root()).unwrap());

fn patch_number(version: &str) -> &str {
    version.rsplit('.').next().unwrap()
}

pub fn reference(version: &str) -> String {
    format!("ami-0123456789abcdef{}", patch_number(version))
}

pub fn registers(version: &str) -> Value {
    json!({"4": {"expected": format!("{:a>64}", patch_number(version)), "warnOnly": false}})
}

/// As "08:05", in UTC.
pub fn time_of_day(moment: Timestamp) -> String {
    moment.strftime("%H:%M").to_string()
}

pub fn running(version: &str) -> Value {
    json!({"spec": {"image": reference(version), "imageVersion": version}})
}

/// `bootloader` stands for the keys that are none of the operator's business.
pub fn expecting(version: &str, bootloader: u64) -> Value {
    let config = json!({"bootloaderVersion": bootloader, "measurements": registers(version)});
    json!({"data": {"attestationConfig": config.to_string()}})
}

pub fn node_with(version: &str) -> Value {
    json!({"metadata": {"annotations": {NODE_IMAGE: reference(version)}}})
}

/// A repository's spec that holds this key, or else names the Secret.
pub fn trusting(key: Option<&Key>) -> Value {
    let key = key.map_or_else(
        || json!({"secretRef": {"name": "key"}}),
        |key| json!({"pem": key.pem}),
    );
    json!({"url": "https://images.invalid", "signingIntents": [{"name": "release", "keys": [key]}]})
}

pub fn secret(key: &Key) -> Value {
    json!({"metadata": {"name": "key"}, "data": {"cosign.pub": key.base64}})
}

pub fn rollout() -> Value {
    json!({"metadata": {"name": "cluster"}, "spec": {"nodeImageRef": {"name": "workers"}}})
}

/// A cluster that runs the first version, with a rollout that follows an image of that version.
pub fn cluster() -> ApiServer {
    let mut node = node_with(VERSIONS[0]);
    node["metadata"]["labels"] = json!({REGION: "eu-west-1"});
    let container = json!({"args": ["--cloud-provider=AWS", "--attestation-variant=aws-sev-snp"]});
    let join_service = json!({"spec": {"template": {"spec": {"containers": [container]}}}});

    let mut api = ApiServer::default();
    api.create(NODE, node);
    api.create(JOIN_SERVICE, join_service);
    api.create(JOIN_CONFIG, expecting(VERSIONS[0], 0));
    api.create(NODE_VERSION, running(VERSIONS[0]));
    api.create(SECRET, secret(&KEYS[0]));
    api.create(REPOSITORY, json!({"spec": trusting(None)}));
    api.create(WORKERS, json!({"spec": {"image": VERSIONS[0]}}));
    api.create(ROLLOUT, rollout());
    api
}

/// A condition in a status, or null.
pub fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    conditions
        .find(|condition| condition["type"] == kind)
        .unwrap_or(&Value::Null)
}

pub fn settings() -> Settings {
    Settings {
        rollout: true,
        output_namespaces: vec![OUTPUT_NAMESPACE],
        ..Settings::default()
    }
}

pub fn watches() -> Vec<Watch> {
    Reconciler::new(settings()).cluster.watched()
}

/// What a backup brings back of an object.
pub fn as_restored(object: &Value) -> Value {
    let mut restored = json!({"metadata": {}});
    for field in ["name", "labels", "annotations"] {
        merge(
            &mut restored["metadata"],
            &json!({field: object["metadata"][field]}),
        );
    }
    merge(
        &mut restored,
        &json!({"spec": object["spec"], "data": object["data"]}),
    );
    restored
}

/// What the model puts in place of a digest, so that a result shows the pins and the local table that it
/// was made for.
pub fn made_for(has_pins: bool, table: Option<&str>) -> Option<String> {
    if !has_pins && table.is_none() {
        return None;
    }
    Some(format!("pins: {has_pins}, table: {table:?}"))
}
