//! What the objects mean, read without the code under test.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api_server::{Id, Objects};
use super::scene::{
    self, APPLIED, BASE, IN_FLIGHT, JOIN_CONFIG, KEYS, Key, NODE, NODE_VERSION, REPOSITORY,
    ROLLOUT, ROOT, SECRET, TABLE, TABLE_KEYS, WORKERS,
};
use crate::api::NodeImageStatus;
use crate::reconcile::watch::Watch;

/// A field that a later release has added to a spec.
pub const LATER_FIELD: &str = "laterCondition";

/// From the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Validity {
    Valid,
    /// It rests on objects that have not been listed.
    Unknown,
    Invalid,
}

impl Validity {
    fn of(holds: bool) -> Self {
        if holds { Self::Valid } else { Self::Invalid }
    }
}

/// The objects as the API server has them, or as an operator's watches have delivered them.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub objects: &'a Objects,
    pub unlisted: &'a BTreeSet<Watch>,
}

impl<'a> View<'a> {
    pub fn whole(objects: &'a Objects) -> Self {
        static NONE: BTreeSet<Watch> = BTreeSet::new();
        Self {
            objects,
            unlisted: &NONE,
        }
    }

    /// An object that nobody has deleted, or else null.
    pub fn get(self, id: Id) -> &'a Value {
        match self.objects.get(&id) {
            Some(object) if object.value["metadata"]["deletionTimestamp"].is_null() => {
                &object.value
            }
            _ => &Value::Null,
        }
    }

    pub fn has(self, id: Id) -> bool {
        !self.get(id).is_null()
    }

    pub fn spec(self, id: Id) -> &'a Value {
        &self.get(id)["spec"]
    }

    /// `None` if it is absent or cannot be read.
    pub fn status(self, image: Id) -> Option<NodeImageStatus> {
        NodeImageStatus::deserialize(&self.get(image)["status"]).ok()
    }

    pub fn has_a_later_field(self, id: Id) -> bool {
        !self.spec(id)[LATER_FIELD].is_null()
    }

    pub fn tracks_a_range(self, image: Id) -> bool {
        self.spec(image)["track"].is_object()
    }

    /// The range holds every version.
    pub fn asks_for(self, image: Id, version: &str) -> bool {
        self.tracks_a_range(image) || self.spec(image)["image"] == version
    }

    /// Empty if there is no result.
    pub fn result_version(self, image: Id) -> &'a str {
        self.get(image)["status"]["resolved"]["version"]
            .as_str()
            .unwrap_or_default()
    }

    pub fn wants_an_output(self, image: Id) -> bool {
        self.spec(image)["output"].is_object()
    }

    fn first_key(self) -> &'a Value {
        &self.spec(REPOSITORY)["signingIntents"][0]["keys"][0]
    }

    pub fn names_the_secret(self) -> bool {
        self.first_key()["secretRef"].is_object()
    }

    pub fn names_the_root(self) -> bool {
        self.spec(REPOSITORY)["transparencyLog"]["trustedRootRef"].is_object()
    }

    pub fn names_the_table(self, image: Id) -> bool {
        self.spec(image)["lookupTableRef"].is_object()
    }

    /// The key of the first intent, which every image asks for.
    pub fn trusted_key(self) -> Option<&'static Key> {
        if self.names_the_secret() {
            let held = &self.get(SECRET)["data"]["cosign.pub"];
            return KEYS.iter().find(|key| *held == key.base64);
        }
        KEYS.iter().find(|key| self.first_key()["pem"] == key.pem)
    }

    pub fn table_key(self) -> Option<&'static Key> {
        let listed = &self.spec(REPOSITORY)["lookupTableKeys"][0]["pem"];
        TABLE_KEYS.iter().find(|key| *listed == key.pem)
    }

    pub fn requires_the_log(self) -> bool {
        self.spec(REPOSITORY)["transparencyLog"]["required"] == true
    }

    pub fn is_revoked(self, version: &str) -> bool {
        let mut entries = self.spec(REPOSITORY)["revokedImages"]
            .as_array()
            .into_iter()
            .flatten();
        entries.any(|entry| entry["image"] == version)
    }

    /// `holds` is a fact about the objects of this watch.
    fn if_listed(self, watch: Watch, holds: bool) -> Validity {
        if self.unlisted.contains(&watch) {
            Validity::Unknown
        } else {
            Validity::of(holds)
        }
    }

    /// Of the result in a status, which must have one.
    pub fn validity(self, image: Id, status: &NodeImageStatus) -> Validity {
        let own = self.trust_in(image, status).max(self.fit_of(image, status));
        if self.spec(image)["parentRefs"].is_null() {
            return own;
        }
        match self.status(BASE) {
            Some(parent) if parent.resolved.is_some() => own.max(self.trust_in(BASE, &parent)),
            // It has a result that cannot be read.
            None if !self.result_version(BASE).is_empty()
                && !self.is_revoked(scene::BASE_VERSION) =>
            {
                own.max(Validity::Unknown)
            }
            _ => Validity::Invalid,
        }
    }

    fn trust_in(self, image: Id, status: &NodeImageStatus) -> Validity {
        let result = status.resolved.as_ref().unwrap();
        let basis = status.basis.as_ref().unwrap();
        let mut validity = Validity::of(
            !self.has_a_later_field(image)
                && !self.has_a_later_field(REPOSITORY)
                && !self.is_revoked(&result.version),
        );

        // Without the keys, nothing is known of any signature.
        let signatures_hold = self.trusted_key().map(|key| &key.fingerprint)
            == result.trust.signer.as_ref()
            && self.table_key().map(|key| &key.fingerprint) == basis.table_signer.as_ref()
            && (result.trust.logged || !self.requires_the_log());
        validity = validity.max(if self.names_the_secret() {
            self.if_listed(Watch::SECRETS, signatures_hold)
        } else {
            Validity::of(signatures_hold)
        });

        let was_own_root = basis.trusted_root.as_ref().map(|root| root != "built-in");
        validity.max(if self.names_the_root() {
            let holds = was_own_root.is_none_or(|was_own| was_own && self.has(ROOT));
            self.if_listed(Watch::CONFIG_MAPS, holds)
        } else {
            Validity::of(was_own_root != Some(true))
        })
    }

    /// Whether the result was made for what the image asks now.
    fn fit_of(self, image: Id, status: &NodeImageStatus) -> Validity {
        let result = status.resolved.as_ref().unwrap();
        let labels = &self.get(NODE)["metadata"]["labels"];
        let architecture = &result.target.architecture;
        let has_the_target = labels[scene::REGION] == json!(result.target.region)
            && (architecture.is_none() || labels[scene::ARCHITECTURE] == json!(architecture));
        let table = self.get(TABLE)["data"]["info.json"].as_str();
        let made_for = scene::made_for(
            self.spec(image)["measurements"].is_object(),
            if self.names_the_table(image) {
                table
            } else {
                None
            },
        );
        let is_as_asked = has_the_target
            && self.asks_for(image, &result.version)
            && result.measurements_digest == made_for;

        let mut sources = vec![Watch::NODES, Watch::JOIN_SERVICE];
        if self.names_the_table(image) {
            sources.push(Watch::CONFIG_MAPS);
        }
        if sources.iter().any(|watch| self.unlisted.contains(watch)) {
            return if self.asks_for(image, &result.version) {
                Validity::Unknown
            } else {
                Validity::Invalid
            };
        }
        Validity::of(is_as_asked)
    }

    pub fn has_valid_result(self, image: Id) -> bool {
        self.status(image).is_some_and(|status| {
            status.resolved.is_some() && self.validity(image, &status) == Validity::Valid
        })
    }

    pub fn has_a_parent_without_a_result(self) -> bool {
        !self.spec(WORKERS)["parentRefs"].is_null() && !self.has_valid_result(BASE)
    }

    pub fn rollout_is_active(self) -> bool {
        self.has(ROLLOUT) && self.spec(ROLLOUT)["suspend"] != true
    }

    /// No window here crosses midnight.
    pub fn window_is_open(self, moment: Timestamp) -> bool {
        let window = &self.spec(ROLLOUT)["windows"][0];
        match (window["startTime"].as_str(), window["endTime"].as_str()) {
            (Some(start), Some(end)) => (start..end).contains(&scene::time_of_day(moment).as_str()),
            _ => true,
        }
    }

    /// Whether the rollout's force names the step to this version.
    pub fn forces(self, version: &str) -> bool {
        self.spec(ROLLOUT)["force"] == json!({"from": self.cluster_version(), "to": version})
    }

    pub fn cluster_version(self) -> &'a str {
        self.spec(NODE_VERSION)["imageVersion"].as_str().unwrap()
    }

    pub fn attestation_config(self) -> Value {
        let config = &self.get(JOIN_CONFIG)["data"]["attestationConfig"];
        serde_json::from_str(config.as_str().unwrap()).unwrap()
    }

    pub fn is_in_flight(self) -> bool {
        self.get(JOIN_CONFIG)["metadata"]["annotations"][IN_FLIGHT].is_string()
    }

    /// The record of the last step, or null.
    pub fn applied(self) -> Value {
        let record = self.get(JOIN_CONFIG)["metadata"]["annotations"][APPLIED].as_str();
        record.map_or(Value::Null, |record| serde_json::from_str(record).unwrap())
    }
}
