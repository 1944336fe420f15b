//! Trustee's ConfigMap and Deployment, as trustee-operator has them.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::record::Record;
use super::set::Set;
use super::spec::Location;
use crate::api::{Failure, Reason};
use crate::format::text::quoted;
use crate::reconcile::object::Raw;

/// It holds a JSON object, whose members are the reference values in base64.
pub const DATA_KEY: &str = "reference_value";
const DATA_KEY_OF_RELEASE_0_18: &str = "reference-values.json";
/// Trustee demands a time, and takes a value past it for absent.
const NEVER: &str = "9999-12-31T23:59:59Z";
/// The name of the value follows it.
const RECORD_ANNOTATION: &str = "nodeimage.dev/record-";
/// On the template of Trustee's pods: `NAME:RESOURCE-VERSION` of each ConfigMap, joined by commas.
const VERSIONS_ANNOTATION: &str = "kbs.confidentialcontainers.org/configmap-versions";

pub struct ConfigMap {
    pub resource_version: String,
    /// The reference values by name, or why Trustee would not find any.
    members: Result<Map<String, Value>, String>,
    /// The operator's annotations that can be decoded, by the name of their value.
    annotations: BTreeMap<String, Annotation>,
}

struct Annotation {
    record: Record,
    /// Whether the value is exactly as the operator writes it for this record.
    matches_the_value: bool,
}

impl ConfigMap {
    pub fn decode(raw: &Raw) -> Self {
        let members = members_of(raw);
        let mut annotations = BTreeMap::new();
        for (key, text) in raw.metadata.annotations.iter().flatten() {
            if let Ok(members) = &members
                && let Some(name) = key.strip_prefix(RECORD_ANNOTATION)
                && let Ok(record) = serde_json::from_str(text)
            {
                let matches_the_value =
                    content_of(name, members) == Some(content_for(name, &record));
                annotations.insert(
                    name.into(),
                    Annotation {
                        record,
                        matches_the_value,
                    },
                );
            }
        }
        Self {
            resource_version: raw.resource_version().into(),
            members,
            annotations,
        }
    }

    pub fn value<'a>(&'a self, location: &'a Location) -> Result<ReferenceValue<'a>, Failure> {
        let members = self.members.as_ref().map_err(|why| {
            Reason::UnreadableValues.because(format!("{} {why}", location.of_the_config_map()))
        })?;

        Ok(ReferenceValue {
            location,
            resource_version: &self.resource_version,
            members,
            annotation: self.annotations.get(&location.name),
        })
    }
}

fn members_of(raw: &Raw) -> Result<Map<String, Value>, String> {
    let entry = |key| raw.data.as_ref()?.get(key);
    let Some(text) = entry(DATA_KEY) else {
        return Err(match entry(DATA_KEY_OF_RELEASE_0_18) {
            Some(_) => format!(
                "has the format of trustee-operator 0.18, with the key {DATA_KEY_OF_RELEASE_0_18}. Upgrade to a release that has the key {DATA_KEY}"
            ),
            None => format!(
                "has no key {DATA_KEY} in its data. If it is the right ConfigMap, add that with the text {{}}"
            ),
        });
    };
    if text.starts_with('\u{feff}') {
        return Err(format!(
            "has a byte order mark at the start of {DATA_KEY}, which Trustee cannot read. Remove it"
        ));
    }
    let members: Map<String, Value> = serde_json::from_str(text)
        .map_err(|error| format!("has no JSON object in {DATA_KEY}: {error}"))?;
    match members.iter().find(|(_, member)| !member.is_string()) {
        Some((name, _)) => Err(format!(
            "has the value {} in another form than base64, so Trustee can read none of its values",
            quoted(name)
        )),
        None => Ok(members),
    }
}

/// Absent if there is no such value, and null if it cannot be decoded.
fn content_of(name: &str, members: &Map<String, Value>) -> Option<Value> {
    Some(unwrapped(members.get(name)?).unwrap_or_default())
}

fn content_for(name: &str, record: &Record) -> Value {
    json!({"name": name, "expiration": NEVER, "value": record.sets})
}

fn unwrapped(member: &Value) -> Option<Value> {
    serde_json::from_slice(&BASE64_URL_SAFE.decode(member.as_str()?).ok()?).ok()
}

/// The operator's value in one version of a ConfigMap, whoever wrote it last.
pub struct ReferenceValue<'a> {
    location: &'a Location,
    pub resource_version: &'a str,
    members: &'a Map<String, Value>,
    annotation: Option<&'a Annotation>,
}

impl ReferenceValue<'_> {
    /// The annotation's record, unless the value or the annotation was edited.
    pub fn intact_record(&self) -> Option<&Record> {
        let annotation = self.annotation?;
        annotation.matches_the_value.then_some(&annotation.record)
    }

    /// Whether it is exactly as the operator writes it for this record.
    pub fn is_intact(&self, record: &Record) -> bool {
        if *record == Record::default() {
            return !self.members.contains_key(&self.location.name);
        }
        self.intact_record() == Some(record)
    }

    /// The sets that can be read from the value itself.
    pub fn sets(&self) -> Vec<Set> {
        let content = content_of(&self.location.name, self.members).unwrap_or_default();
        let entries = content["value"].as_array().into_iter().flatten();
        entries
            .filter_map(|entry| Set::deserialize(entry).ok())
            .collect()
    }

    /// What the operator last wrote. `remembered` outranks an annotation that was removed, edited or put back.
    pub fn last_record(&self, remembered: Option<&Record>) -> Result<Record, Failure> {
        let stored = self.annotation.map(|annotation| &annotation.record);
        match (remembered, stored) {
            (Some(remembered), Some(stored)) if stored.revision > remembered.revision => {
                Ok(stored.clone())
            }
            (Some(record), _) | (None, Some(record)) => Ok(record.clone()),
            (None, None) => self.record_from_the_value(),
        }
    }

    fn record_from_the_value(&self) -> Result<Record, Failure> {
        let Some(content) = content_of(&self.location.name, self.members) else {
            return Ok(Record::default());
        };
        match Vec::deserialize(&content["value"]) {
            Ok(sets) => Ok(Record::of_sets(sets)),
            Err(_) => Err(Reason::VerifierConflict.because(format!(
                "{} is not one that the operator wrote. Remove it, or choose another trustee.name",
                self.location
            ))),
        }
    }

    /// The merge patch that writes a record, and that fails on any other version of the ConfigMap.
    pub fn patch(&self, record: &Record) -> Value {
        let name = &self.location.name;
        let mut members = self.members.clone();
        members.insert(
            name.clone(),
            BASE64_URL_SAFE
                .encode(content_for(name, record).to_string())
                .into(),
        );
        json!({
            "metadata": {
                "resourceVersion": self.resource_version,
                "annotations": {format!("{RECORD_ANNOTATION}{name}"): json!(record).to_string()},
            },
            "data": {DATA_KEY: format!("{:#}\n", Value::Object(members))},
        })
    }
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct DeploymentSpec {
    replicas: Option<i64>,
    template: PodTemplate,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct PodTemplate {
    metadata: PodMetadata,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct PodMetadata {
    annotations: BTreeMap<String, String>,
}

#[derive(Deserialize, Default)]
#[serde(default, rename_all = "camelCase")]
struct DeploymentStatus {
    observed_generation: i64,
    replicas: i64,
    updated_replicas: i64,
    available_replicas: i64,
}

pub struct Deployment {
    /// What [`VERSIONS_ANNOTATION`] holds.
    versions: String,
    wants_pods: bool,
    /// Whether all of its pods are available and of the present template.
    pub has_rolled_out: bool,
}

impl Deployment {
    pub fn decode(raw: &Raw) -> serde_json::Result<Self> {
        let mut spec: DeploymentSpec = raw.decode_spec()?;
        let status: DeploymentStatus = raw.decode_status()?;
        let wanted = spec.replicas.unwrap_or(1);
        Ok(Self {
            versions: spec
                .template
                .metadata
                .annotations
                .remove(VERSIONS_ANNOTATION)
                .unwrap_or_default(),
            wants_pods: wanted > 0,
            has_rolled_out: Some(status.observed_generation) == raw.metadata.generation
                && [
                    status.replicas,
                    status.updated_replicas,
                    status.available_replicas,
                ] == [wanted; 3],
        })
    }

    /// The version of a ConfigMap that its template is for, or why it runs with none.
    pub fn mounted_version(&self, config_map: &str) -> Result<&str, String> {
        if !self.wants_pods {
            return Err("it is scaled to zero".into());
        }
        let mut entries = self
            .versions
            .split(',')
            .filter_map(|entry| entry.trim().split_once(':'));
        match entries.find(|(name, _)| *name == config_map) {
            Some((_, version)) => Ok(version),
            None => Err(format!(
                "its pods' annotation {VERSIONS_ANNOTATION} does not name the ConfigMap. If trustee-operator does not set that, use trustee.settle in place of trustee.deployment"
            )),
        }
    }
}
