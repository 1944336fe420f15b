//! The objects of a small Constellation cluster, and what they mean, read without the code under
//! test.

use std::sync::LazyLock;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::api_server::{ApiServer, Objects, merge};
use crate::reconcile::Reconciler;
use crate::reconcile::state::Settings;
use crate::reconcile::watch::Watch;

/// Each is one patch step from every earlier one.
pub const VERSIONS: [&str; 4] = ["v2.24.0", "v2.24.1", "v2.24.2", "v2.24.3"];
pub const IN_FLIGHT: &str = "nodeimage.dev/in-flight";
pub const OUTPUT_NAMESPACE: &str = "apps";
pub const OUTPUTS: Watch = Watch::outputs(OUTPUT_NAMESPACE);
pub const PROGRESS_DEADLINE: Duration = Duration::from_secs(10);
const NODE_IMAGE: &str = "constellation.edgeless.systems/node-image";

pub struct Key {
    pub name: &'static str,
    pub pem: String,
    pub base64: String,
    pub fingerprint: String,
}

pub static KEYS: LazyLock<[Key; 2]> = LazyLock::new(|| {
    ["key A", "key B"].map(|name| {
        let key = nodeimage_testkit::Key::default();
        Key {
            name,
            pem: key.pem(),
            base64: nodeimage_testkit::base64(key.pem()),
            fingerprint: key.fingerprint(),
        }
    })
});

fn patch_number(version: &str) -> &str {
    version.rsplit('.').next().unwrap()
}

pub fn reference(version: &str) -> String {
    format!("ami-0123456789abcdef{}", patch_number(version))
}

pub fn registers(version: &str) -> Value {
    json!({"4": {"expected": patch_number(version).repeat(64)[..64], "warnOnly": false}})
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
    let named = |name: &str, mut object: Value| {
        object["metadata"]["name"] = json!(name);
        object
    };
    let mut node = named("node", node_with(VERSIONS[0]));
    node["metadata"]["labels"] = json!({"topology.kubernetes.io/region": "eu-west-1"});
    let container = json!({"args": ["--cloud-provider=AWS", "--attestation-variant=aws-sev-snp"]});
    let join_service = json!({"spec": {"template": {"spec": {"containers": [container]}}}});

    let mut api = ApiServer::default();
    api.create(Watch::NODES, node);
    api.create(Watch::JOIN_SERVICE, named("join-service", join_service));
    api.create(
        Watch::JOIN_CONFIG,
        named("join-config", expecting(VERSIONS[0], 0)),
    );
    api.create(
        Watch::NODE_VERSION,
        named("constellation-version", running(VERSIONS[0])),
    );
    api.create(Watch::SECRETS, secret(&KEYS[0]));
    api.create(
        Watch::REPOSITORIES,
        named("default", json!({"spec": trusting(None)})),
    );
    api.create(
        Watch::IMAGES,
        named("workers", json!({"spec": {"image": VERSIONS[0]}})),
    );
    api.create(Watch::ROLLOUTS, rollout());
    api
}

/// The objects as the API server has them, or as the watches have delivered them.
#[derive(Clone, Copy)]
pub struct Scene<'a>(pub &'a Objects);

impl<'a> Scene<'a> {
    /// An object that nobody has deleted.
    pub fn present(self, watch: Watch) -> Option<&'a Value> {
        let object = &self.0.get(&watch)?.value;
        object["metadata"]["deletionTimestamp"]
            .is_null()
            .then_some(object)
    }

    pub fn image(self) -> &'a Value {
        &self.0[&Watch::IMAGES].value
    }

    pub fn tracks_a_range(self) -> bool {
        self.image()["spec"]["track"].is_object()
    }

    /// The range holds every version.
    pub fn asks_for(self, version: &str) -> bool {
        self.tracks_a_range() || self.image()["spec"]["image"] == version
    }

    /// Empty if there is no result.
    pub fn result_version(self) -> &'a str {
        self.image()["status"]["resolved"]["version"]
            .as_str()
            .unwrap_or_default()
    }

    pub fn trusted_key(self) -> Option<&'static Key> {
        let key = &self.present(Watch::REPOSITORIES)?["spec"]["signingIntents"][0]["keys"][0];
        if key["pem"].is_string() {
            return KEYS.iter().find(|known| key["pem"] == known.pem);
        }
        let secret = self.present(Watch::SECRETS)?;
        KEYS.iter()
            .find(|known| secret["data"]["cosign.pub"] == known.base64)
    }

    pub fn names_the_secret(self) -> bool {
        self.present(Watch::REPOSITORIES).is_some_and(|repository| {
            repository["spec"]["signingIntents"][0]["keys"][0]["secretRef"].is_object()
        })
    }

    pub fn is_revoked(self, version: &str) -> bool {
        let entries = &self.0[&Watch::REPOSITORIES].value["spec"]["revokedImages"];
        let mut entries = entries.as_array().into_iter().flatten();
        entries.any(|entry| entry["image"] == version)
    }

    pub fn wants_an_output(self) -> bool {
        self.image()["spec"]["output"].is_object()
    }

    /// No window here crosses midnight.
    pub fn window_is_open(self, moment: Timestamp) -> bool {
        let window = &self.0[&Watch::ROLLOUTS].value["spec"]["windows"][0];
        match (window["startTime"].as_str(), window["endTime"].as_str()) {
            (Some(start), Some(end)) => (start..end).contains(&time_of_day(moment).as_str()),
            _ => true,
        }
    }

    pub fn upholds(self, version: &str, signer: &str) -> bool {
        self.asks_for(version)
            && !self.is_revoked(version)
            && self
                .trusted_key()
                .is_some_and(|key| key.fingerprint == signer)
    }

    pub fn has_valid_result(self) -> bool {
        let result = &self.image()["status"]["resolved"];
        result.is_object()
            && self.upholds(
                result["version"].as_str().unwrap(),
                result["trust"]["signer"].as_str().unwrap(),
            )
    }

    pub fn rollout_is_active(self) -> bool {
        self.present(Watch::ROLLOUTS)
            .is_some_and(|rollout| rollout["spec"]["suspend"] != true)
    }

    pub fn cluster_version(self) -> &'a str {
        self.0[&Watch::NODE_VERSION].value["spec"]["imageVersion"]
            .as_str()
            .unwrap()
    }

    pub fn attestation_config(self) -> Value {
        serde_json::from_str(
            self.0[&Watch::JOIN_CONFIG].value["data"]["attestationConfig"]
                .as_str()
                .unwrap(),
        )
        .unwrap()
    }

    pub fn is_in_flight(self) -> bool {
        self.0[&Watch::JOIN_CONFIG].value["metadata"]["annotations"][IN_FLIGHT].is_string()
    }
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
