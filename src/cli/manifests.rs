//! Reads Kubernetes manifests as `kubectl apply -f` would, and keeps what concerns images.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use super::output;
use crate::api::{Failure, NodeImageRepositorySpec, NodeImageRolloutSpec, NodeImageSpec, Reason};
use crate::image::document::{self, Fields};
use crate::image::text::{self, listed, quoted};
use crate::image::yaml::Typing;
use crate::resolve::{DataKind, Objects};
use crate::source::file;
use crate::trust::pem;

const GROUP: &str = "nodeimage.dev";
const API_VERSION: &str = "nodeimage.dev/v1alpha1";
const KINDS: [&str; 3] = ["NodeImage", "NodeImageRepository", "NodeImageRollout"];
/// A whole cluster's manifests may come as one stream.
const MOST_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Manifests {
    pub images: BTreeMap<String, NodeImageSpec>,
    pub repositories: BTreeMap<String, NodeImageRepositorySpec>,
    pub rollouts: BTreeMap<String, NodeImageRolloutSpec>,
    pub objects: Objects,
    /// Secrets and ConfigMaps of one name that differ, so that none of them is used.
    ambiguous: Vec<(DataKind, String)>,
}

#[derive(serde::Deserialize)]
struct Object<Spec> {
    #[serde(rename = "apiVersion")]
    _api_version: IgnoredAny,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    #[serde(rename = "status")]
    _status: Option<IgnoredAny>,
    #[serde(rename = "metadata")]
    meta: ObjectMeta,
    spec: Spec,
}

fn invalid(message: impl AsRef<str>) -> Failure {
    Reason::InvalidSpec.because(message)
}

impl Manifests {
    pub fn read(paths: &[PathBuf], namespace: Option<&str>) -> Result<Self, Failure> {
        let mut manifests = Self::default();
        let is_manifest = |path: &PathBuf| {
            path.extension().is_some_and(|extension| {
                ["yaml", "yml", "json"]
                    .iter()
                    .any(|known| extension.eq_ignore_ascii_case(known))
            })
        };
        for path in paths {
            if path.is_dir() {
                file::walk(path)?
                    .into_iter()
                    .filter(is_manifest)
                    .try_for_each(|file| manifests.read_file(&file, false, namespace))?;
            } else {
                manifests.read_file(path, true, namespace)?;
            }
        }
        for (kind, name) in std::mem::take(&mut manifests.ambiguous) {
            if manifests.objects.of_kind_mut(kind).remove(&name).is_some() {
                output::warn(&format!(
                    "several Secrets or ConfigMaps are named {}, so none is used; choose with --namespace",
                    quoted(&name)
                ));
            }
        }
        Ok(manifests)
    }

    fn read_file(
        &mut self,
        path: &Path,
        named: bool,
        namespace: Option<&str>,
    ) -> Result<(), Failure> {
        let bytes = file::read(path, MOST_BYTES)?;
        let outcome = match document::parse_all(&bytes, Typing::Kubectl) {
            Ok(documents) => documents
                .iter()
                .try_for_each(|document| self.add(document, namespace)),
            // A folder may hold other people's templates, which are no YAML and none of our business.
            Err(error)
                if !named
                    && !text::decode(&bytes)
                        .unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into())
                        .contains(GROUP) =>
            {
                output::warn(&format!("{} is passed over: {error}", path.display()));
                Ok(())
            }
            Err(error) => Err(error.into()),
        };
        outcome.map_err(|failure| failure.within(path.display()))
    }

    fn add(&mut self, object: &Value, namespace: Option<&str>) -> Result<(), Failure> {
        let Ok(fields) = Fields::of(object) else {
            return Ok(());
        };
        let [api_version, kind] =
            ["apiVersion", "kind"].map(|name| fields.text(name).ok().flatten().unwrap_or_default());
        // Constellation once had a NodeImage of its own. Under any other group, one of our kinds is a typing mistake.
        let named_like_ours = KINDS.iter().any(|ours| ours.eq_ignore_ascii_case(kind))
            && !api_version.contains("edgeless.systems");
        match (api_version, kind) {
            _ if kind.ends_with("List") && object["items"].is_array() => object["items"]
                .as_array()
                .into_iter()
                .flatten()
                .try_for_each(|item| self.add(item, namespace)),
            (API_VERSION, "NodeImage") => insert(&mut self.images, kind, object).map(drop),
            (API_VERSION, "NodeImageRepository") => {
                insert(&mut self.repositories, kind, object).map(drop)
            }
            (API_VERSION, "NodeImageRollout") => {
                match insert(&mut self.rollouts, kind, object)?.as_str() {
                    "cluster" => Ok(()),
                    _ => Err(invalid(
                        "the only name allowed for a NodeImageRollout is cluster",
                    )),
                }
            }
            ("v1", "Secret" | "ConfigMap") => {
                if namespace
                    .zip(object["metadata"]["namespace"].as_str())
                    .is_none_or(|(wanted, own)| wanted == own)
                {
                    self.add_data(
                        if kind == "Secret" {
                            DataKind::Secret
                        } else {
                            DataKind::ConfigMap
                        },
                        object,
                    );
                }
                Ok(())
            }
            _ if api_version.to_ascii_lowercase().starts_with(GROUP)
                || (named_like_ours && looks_misspelled(api_version)) =>
            {
                Err(invalid(format!(
                    "there is no kind {} in {}; {API_VERSION} has {}",
                    quoted(kind),
                    quoted(api_version),
                    listed(KINDS)
                )))
            }
            _ => Ok(()),
        }
    }

    fn add_data(&mut self, kind: DataKind, object: &Value) {
        let (encoded, plain) = match kind {
            DataKind::Secret => ("data", "stringData"),
            DataKind::ConfigMap => ("binaryData", "data"),
        };
        let entries = |key: &str| {
            object[key]
                .as_object()
                .into_iter()
                .flatten()
                .filter_map(|(key, value)| Some((key.clone(), value.as_str()?)))
        };
        let binary = entries(encoded).filter_map(|(key, value)| Some((key, pem::base64(value)?)));
        let data: BTreeMap<_, _> = binary
            .chain(entries(plain).map(|(key, value)| (key, value.into())))
            .collect();
        let name = object["metadata"]["name"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        if self
            .objects
            .of_kind_mut(kind)
            .insert(name.clone(), data.clone())
            .is_some_and(|other| other != data)
        {
            self.ambiguous.push((kind, name));
        }
    }
}

/// Other projects may have a kind of the same name, but not in a group that is absent or nearly ours.
fn looks_misspelled(api_version: &str) -> bool {
    !api_version.contains('/')
        || api_version
            .to_ascii_lowercase()
            .replace(['-', '_'], "")
            .starts_with("nodeimage")
}

/// Decodes one of our objects, refusing any field that the cluster would not know. Returns its name.
fn insert<Spec: DeserializeOwned + PartialEq>(
    specs: &mut BTreeMap<String, Spec>,
    kind: &str,
    object: &Value,
) -> Result<String, Failure> {
    let place = format!(
        "{kind} {}",
        quoted(object["metadata"]["name"].as_str().unwrap_or_default())
    );
    let mut object = object.clone();
    drop_nulls(&mut object);
    let mut unknown = Vec::new();
    let mut note = |path: serde_ignored::Path| unknown.push(path.to_string().replace(".?", ""));
    let decoded: Result<Object<Spec>, _> =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(&object, &mut note));
    unknown.retain(|path| {
        !path.starts_with("status") && !["apiVersion", "kind"].contains(&path.as_str())
    });
    if !unknown.is_empty() {
        return Err(invalid(format!(
            "{place} has an unknown field: {}",
            listed(unknown)
        )));
    }
    // Serde quotes a string of the wrong type, which may be a private key in the wrong place.
    let Object { meta, spec, .. } = decoded.map_err(|error| {
        let message = error.inner().to_string();
        let message = if message.contains("-----") {
            "a PEM block is not what belongs here"
        } else {
            &message
        };
        invalid(format!(
            "{place}: {}: {}",
            error.path(),
            text::printable(message, 200)
        ))
    })?;
    let name = meta
        .name
        .filter(|name| !name.is_empty())
        .ok_or_else(|| invalid(format!("a {kind} has no metadata.name")))?;
    if !text::is_object_name(&name) {
        return Err(invalid(format!(
            "{place}: a name is made of lower-case letters, digits, - and ."
        )));
    }
    if specs.get(&name).is_some_and(|other| *other != spec) {
        return Err(invalid(format!(
            "{place} is defined twice, in different ways"
        )));
    }
    specs.insert(name.clone(), spec);
    Ok(name)
}

/// The API server treats a field that is null as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
