//! Objects as watches deliver them, and as they are kept. Decoding comes late, so that one bad
//! object stops no watch.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use kube::core::{ApiResource, ObjectMeta};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::decode::{self, DecodedSpec, UnreadableField};
use super::selector::Selector;
use crate::api::{
    Failure, NodeImage, NodeImagePool, NodeImageRepository, NodeImageRollout, NodeImageVerifier,
    RECONCILE_ANNOTATION,
};

pub type Name = Arc<str>;

/// The one name that a NodeImageRollout may have.
pub const ROLLOUT_NAME: &str = "cluster";

/// An object that is reconciled.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Image(Name),
    Repository(Name),
    Rollout,
    /// The ConfigMap that an image's output names, as `namespace/name`.
    Output(Name),
    Pool(Name),
    Verifier(Name),
}

impl Key {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Image(_) => Kind::Image,
            Self::Repository(_) => Kind::Repository,
            Self::Rollout => Kind::Rollout,
            Self::Output(_) => Kind::Output,
            Self::Pool(_) => Kind::Pool,
            Self::Verifier(_) => Kind::Verifier,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Image(name)
            | Self::Repository(name)
            | Self::Output(name)
            | Self::Pool(name)
            | Self::Verifier(name) => name,
            Self::Rollout => ROLLOUT_NAME,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Image,
    Repository,
    Rollout,
    Output,
    Pool,
    Verifier,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Image => "NodeImage",
            Self::Repository => "NodeImageRepository",
            Self::Rollout => "NodeImageRollout",
            Self::Output => "ConfigMap",
            Self::Pool => "NodeImagePool",
            Self::Verifier => "NodeImageVerifier",
        }
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Image => ApiResource::erase::<NodeImage>(&()),
            Self::Repository => ApiResource::erase::<NodeImageRepository>(&()),
            Self::Rollout => ApiResource::erase::<NodeImageRollout>(&()),
            Self::Output => ApiResource::erase::<ConfigMap>(&()),
            Self::Pool => ApiResource::erase::<NodeImagePool>(&()),
            Self::Verifier => ApiResource::erase::<NodeImageVerifier>(&()),
        }
    }
}

/// The metadata that is used. The managed fields, often the larger part of an object, are never
/// decoded.
#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct RawMeta {
    name: String,
    uid: String,
    pub resource_version: String,
    generation: i64,
    creation_timestamp: Option<Time>,
    deletion_timestamp: Option<Time>,
    owner_references: Option<Vec<OwnerReference>>,
    labels: Option<BTreeMap<String, String>>,
    annotations: Option<BTreeMap<String, String>>,
}

fn slim<'de, D: serde::Deserializer<'de>>(from: D) -> Result<ObjectMeta, D::Error> {
    let RawMeta {
        name,
        uid,
        resource_version,
        generation,
        creation_timestamp,
        deletion_timestamp,
        owner_references,
        labels,
        annotations,
    } = RawMeta::deserialize(from)?;
    Ok(ObjectMeta {
        name: Some(name),
        uid: Some(uid),
        resource_version: Some(resource_version),
        generation: Some(generation),
        creation_timestamp,
        deletion_timestamp,
        owner_references,
        labels,
        annotations,
        ..ObjectMeta::default()
    })
}

/// An object of any kind, cut down to the fields that are read of some kind.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Raw {
    #[serde(deserialize_with = "slim")]
    pub metadata: ObjectMeta,
    pub spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    pub data: Option<BTreeMap<String, String>>,
    pub binary_data: Option<BTreeMap<String, String>>,
    pub immutable: Option<bool>,
}

/// Only the name: the object may be a Secret.
impl std::fmt::Debug for Raw {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl Raw {
    pub fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn resource_version(&self) -> &str {
        self.metadata
            .resource_version
            .as_deref()
            .unwrap_or_default()
    }

    /// In seconds since 1970.
    pub fn created(&self) -> i64 {
        self.metadata
            .creation_timestamp
            .as_ref()
            .map_or(0, |time| time.0.as_second())
    }

    pub fn decode_spec<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.spec.as_deref().map_or("{}", RawValue::get))
    }

    pub fn decode_status<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.status.as_deref().map_or("{}", RawValue::get))
    }

    /// Whether it was deleted, and only waits for its finalizers.
    pub fn is_terminating(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub fn label(&self, key: &str) -> Option<&str> {
        self.metadata
            .labels
            .as_ref()?
            .get(key)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.metadata
            .annotations
            .as_ref()?
            .get(key)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    pub fn secret_data(&self) -> BTreeMap<String, Vec<u8>> {
        decoded(self.data.as_ref())
    }

    pub fn config_map_data(&self) -> BTreeMap<String, Vec<u8>> {
        let mut data = decoded(self.binary_data.as_ref());
        for (key, text) in self.data.iter().flatten() {
            data.insert(key.clone(), text.clone().into_bytes());
        }
        data
    }

    pub fn to_value(&self) -> Value {
        json!({"metadata": self.metadata, "spec": self.spec, "status": self.status, "data": self.data})
    }
}

/// The API server stores only valid base64.
fn decoded(data: Option<&BTreeMap<String, String>>) -> BTreeMap<String, Vec<u8>> {
    let entries = data.into_iter().flatten();
    entries
        .map(|(key, value)| {
            (
                key.clone(),
                BASE64_STANDARD.decode(value).unwrap_or_default(),
            )
        })
        .collect()
}

#[derive(Debug, Clone)]
pub struct Meta {
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    /// In seconds since 1970.
    pub created: i64,
    /// Whether this deployment's selector matches. Others' objects are read, as parents or
    /// repositories, but not written.
    pub in_shard: bool,
    pub is_terminating: bool,
    /// The value of the annotation that asks for a re-check.
    pub reconcile_request: Option<String>,
}

impl Meta {
    /// Whether this is the same object, in that version or a later one.
    pub fn is_as_new_as(&self, raw: &Raw) -> bool {
        if raw.metadata.uid.as_ref() != Some(&self.uid) {
            return false;
        }

        is_at_least(&self.resource_version, raw.resource_version())
    }
}

/// Whether one resource version of an object is the other, or a later one.
pub fn is_at_least(version: &str, other: &str) -> bool {
    match (version.parse::<u128>(), other.parse::<u128>()) {
        (Ok(version), Ok(other)) => version >= other,
        _ => false,
    }
}

pub struct Stored<Spec, Status> {
    pub meta: Meta,
    pub spec: Result<Spec, Failure>,
    known_part_of_spec: Option<Box<Spec>>,
    /// Without the fields that cannot be read.
    pub status: Status,
    pub unreadable_status: Vec<UnreadableField>,
}

impl<Spec: DeserializeOwned, Status: DeserializeOwned + Default> Stored<Spec, Status> {
    pub fn read(raw: &Raw, selector: &Selector) -> Self {
        let DecodedSpec { spec, known_part } =
            decode::spec(raw.spec.as_deref().map_or("{}", RawValue::get));
        let (status, unreadable_status) =
            decode::status(raw.status.as_deref().map_or("{}", RawValue::get));
        let metadata = &raw.metadata;
        Self {
            meta: Meta {
                uid: metadata.uid.clone().unwrap_or_default(),
                resource_version: raw.resource_version().into(),
                generation: metadata.generation.unwrap_or_default(),
                created: raw.created(),
                in_shard: selector
                    .matches(|key| metadata.labels.as_ref()?.get(key).map(String::as_str)),
                is_terminating: raw.is_terminating(),
                reconcile_request: raw.annotation(RECONCILE_ANNOTATION).map(Into::into),
            },
            spec,
            known_part_of_spec: known_part,
            status,
            unreadable_status,
        }
    }

    /// The value of a field of the status, if it is there and cannot be read.
    pub fn unreadable(&self, field: &str) -> Option<&Value> {
        let found = self
            .unreadable_status
            .iter()
            .find(|unreadable| unreadable.name == field)?;
        Some(&found.value)
    }

    /// As much of the spec as can be read. It says what the object names, but never what it allows.
    pub fn known_spec(&self) -> Option<&Spec> {
        self.spec
            .as_ref()
            .ok()
            .or(self.known_part_of_spec.as_deref())
    }
}

/// The objects of one of our kinds.
pub struct Store<Spec, Status>(BTreeMap<Name, Box<Stored<Spec, Status>>>);

impl<Spec, Status> Default for Store<Spec, Status> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Spec: DeserializeOwned, Status: DeserializeOwned + Default> Store<Spec, Status> {
    pub fn get(&self, name: &str) -> Option<&Stored<Spec, Status>> {
        self.0.get(name).map(AsRef::as_ref)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Stored<Spec, Status>> {
        self.0.get_mut(name).map(AsMut::as_mut)
    }

    pub fn in_shard(&self, name: &str) -> Option<&Stored<Spec, Status>> {
        self.get(name).filter(|object| object.meta.in_shard)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Stored<Spec, Status>)> {
        self.0.iter().map(|(name, object)| (name, object.as_ref()))
    }

    pub fn names(&self) -> Vec<Name> {
        self.0.keys().cloned().collect()
    }

    /// Stores or removes an object, and returns what was there.
    pub fn put(
        &mut self,
        name: &Name,
        raw: Option<&Raw>,
        selector: &Selector,
    ) -> Option<Box<Stored<Spec, Status>>> {
        let Some(raw) = raw else {
            return self.0.remove(name);
        };
        self.0
            .insert(name.clone(), Box::new(Stored::read(raw, selector)))
    }

    /// Records a write, unless the watch has already brought it or something newer.
    pub fn wrote(
        &mut self,
        name: &str,
        precondition: &Meta,
        resource_version: String,
        status: Status,
    ) {
        if let Some(object) = self.0.get_mut(name)
            && object.meta.resource_version == precondition.resource_version
        {
            object.meta.resource_version = resource_version;
            object.status = status;
            object.unreadable_status = Vec::new();
        }
    }
}
