//! Objects as watches deliver them, and as they are kept. Decoding comes late, so that one bad object stops no watch.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kube::Resource;
use kube::core::{ApiResource, DynamicResourceScope, ObjectMeta};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::selector::Selector;
use crate::api::{Failure, NodeImage, NodeImageRepository, NodeImageRollout, RECONCILE_ANNOTATION, Reason};
use crate::image::text;

pub type Name = Arc<str>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Image,
    Repository,
    Rollout,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Image => "NodeImage",
            Self::Repository => "NodeImageRepository",
            Self::Rollout => "NodeImageRollout",
        }
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Image => ApiResource::erase::<NodeImage>(&()),
            Self::Repository => ApiResource::erase::<NodeImageRepository>(&()),
            Self::Rollout => ApiResource::erase::<NodeImageRollout>(&()),
        }
    }
}

/// The metadata that is used. The managed fields, often the larger part of an object, are never decoded.
#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
pub struct RawMeta {
    name: String,
    uid: String,
    pub resource_version: String,
    generation: i64,
    labels: Option<BTreeMap<String, String>>,
    annotations: Option<BTreeMap<String, String>>,
}

fn slim<'de, D: serde::Deserializer<'de>>(from: D) -> Result<ObjectMeta, D::Error> {
    let RawMeta { name, uid, resource_version, generation, labels, annotations } = RawMeta::deserialize(from)?;
    let (name, uid, resource_version, generation) = (Some(name), Some(uid), Some(resource_version), Some(generation));
    Ok(ObjectMeta { name, uid, resource_version, generation, labels, annotations, ..ObjectMeta::default() })
}

/// An object of any kind.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Raw {
    #[serde(deserialize_with = "slim")]
    pub metadata: ObjectMeta,
    pub spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    pub data: Option<BTreeMap<String, String>>,
    pub binary_data: Option<BTreeMap<String, String>>,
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

    pub fn label(&self, key: &str) -> Option<&str> {
        self.metadata.labels.as_ref()?.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.metadata.annotations.as_ref()?.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    pub fn to_value(&self) -> Value {
        json!({"metadata": self.metadata, "spec": self.spec, "status": self.status, "data": self.data})
    }
}

impl Resource for Raw {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

#[derive(Debug, Clone)]
pub struct Meta {
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    /// Whether this deployment's selector matches. Others' objects are read, as parents or repositories, but not written.
    pub mine: bool,
    /// The value of the annotation that asks for a re-check.
    pub nudge: Option<String>,
}

pub struct Stored<Spec, Status> {
    pub meta: Meta,
    pub spec: Result<Spec, Failure>,
    pub status: Status,
}

/// The objects of one of our kinds.
pub struct Store<Spec, Status>(pub HashMap<Name, Box<Stored<Spec, Status>>>);

impl<Spec, Status> Default for Store<Spec, Status> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Spec: DeserializeOwned, Status: DeserializeOwned + Default> Store<Spec, Status> {
    pub fn get(&self, name: &str) -> Option<&Stored<Spec, Status>> {
        self.0.get(name).map(AsRef::as_ref)
    }

    pub fn mine(&self, name: &str) -> Option<&Stored<Spec, Status>> {
        self.get(name).filter(|object| object.meta.mine)
    }

    /// Whether a watch event only repeats a write of ours that is already stored.
    pub fn has_seen(&self, raw: &Raw) -> bool {
        let number = |version: &str| version.parse::<u128>().ok();
        self.get(raw.name()).filter(|own| Some(&own.meta.uid) == raw.metadata.uid.as_ref()).is_some_and(|own| {
            let delivered = raw.metadata.resource_version.as_deref().and_then(number);
            delivered.zip(number(&own.meta.resource_version)).is_some_and(|(delivered, stored)| delivered <= stored)
        })
    }

    /// Stores or removes an object, and returns what was there.
    pub fn put(&mut self, name: &Name, raw: Option<&Raw>, selector: &Selector) -> Option<Box<Stored<Spec, Status>>> {
        let Some(raw) = raw else { return self.0.remove(name) };
        let spec = serde_json::from_str(raw.spec.as_deref().map_or("{}", RawValue::get));
        let metadata = &raw.metadata;
        let object = Stored {
            meta: Meta {
                uid: metadata.uid.clone().unwrap_or_default(),
                resource_version: metadata.resource_version.clone().unwrap_or_default(),
                generation: metadata.generation.unwrap_or_default(),
                mine: selector.matches(|key| metadata.labels.as_ref()?.get(key).map(String::as_str)),
                nudge: raw.annotation(RECONCILE_ANNOTATION).map(Into::into),
            },
            spec: spec.map_err(|error| {
                Reason::InvalidSpec
                    .because(format!("the spec cannot be read: {}", text::printable(&error.to_string(), 200)))
            }),
            status: raw.status.as_ref().and_then(|status| serde_json::from_str(status.get()).ok()).unwrap_or_default(),
        };
        self.0.insert(name.clone(), Box::new(object))
    }

    /// Records a write, unless the watch has already brought it or something newer.
    pub fn wrote(&mut self, name: &str, over: &Meta, resource_version: String, status: Status) {
        if let Some(object) =
            self.0.get_mut(name).filter(|object| object.meta.resource_version == over.resource_version)
        {
            (object.meta.resource_version, object.status) = (resource_version, status);
        }
    }
}
