//! The Secrets and ConfigMaps that specs may name.

use std::collections::BTreeMap;
use std::fmt;

use crate::api::{KeyRef, NodeImageRepositorySpec, NodeImageSpec};
use crate::format::text::{listed, quoted};

pub(crate) type Data = BTreeMap<String, Vec<u8>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum DataKind {
    Secret,
    ConfigMap,
}

impl fmt::Display for DataKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Secret => "Secret",
            Self::ConfigMap => "ConfigMap",
        })
    }
}

/// Why a manifest of a Secret or ConfigMap gives no data.
#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("is encrypted with SOPS. Decrypt it first")]
    Sops,
    #[error("is made by a {0}, which only the cluster can read")]
    MadeInTheCluster(String),
    #[error(
        "has a {} that is not base64. Plain text belongs under {text_field}",
        quoted(key)
    )]
    NotBase64 {
        key: String,
        text_field: &'static str,
    },
}

/// What a spec names, and is not there.
#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub(crate) enum Missing {
    #[error("there is no {kind} {} in the operator's namespace", quoted(name))]
    Object { kind: DataKind, name: String },
    #[error(
        "the manifests hold no {kind} {}. If kustomize generates it, render that with disableNameSuffixHash",
        quoted(name)
    )]
    NotInManifests { kind: DataKind, name: String },
    #[error("the {kind} {} {why}", quoted(name))]
    Unreadable {
        kind: DataKind,
        name: String,
        why: Unreadable,
    },
    #[error(
        "the {kind} {} has no key {}; it has {}",
        quoted(name),
        quoted(key),
        listed(present)
    )]
    Key {
        kind: DataKind,
        name: String,
        key: String,
        present: Vec<String>,
    },
    #[error("the {kind} {} has an empty {}", quoted(name), quoted(key))]
    Value {
        kind: DataKind,
        name: String,
        key: String,
    },
}

impl Missing {
    /// Whether a command cannot read it from manifests, though the operator may well have it.
    pub fn is_only_in_the_cluster(&self) -> bool {
        matches!(
            self,
            Self::NotInManifests { .. }
                | Self::Unreadable {
                    why: Unreadable::Sops | Unreadable::MadeInTheCluster(_),
                    ..
                }
        )
    }
}

/// The data of the Secrets and ConfigMaps in the operator's namespace, by name.
#[derive(Clone, Default)]
pub struct Objects {
    secrets: BTreeMap<String, Data>,
    config_maps: BTreeMap<String, Data>,
    pub(crate) are_from_manifests: bool,
    /// Only manifests have these. They matter once a spec names one.
    pub(crate) unreadable: BTreeMap<(DataKind, String), Unreadable>,
}

impl Objects {
    /// Adds or replaces a Secret.
    pub fn insert_secret(&mut self, name: impl Into<String>, data: BTreeMap<String, Vec<u8>>) {
        self.secrets.insert(name.into(), data);
    }

    /// Adds or replaces a ConfigMap.
    pub fn insert_config_map(&mut self, name: impl Into<String>, data: BTreeMap<String, Vec<u8>>) {
        self.config_maps.insert(name.into(), data);
    }

    pub(crate) fn of_kind(&self, kind: DataKind) -> &BTreeMap<String, Data> {
        match kind {
            DataKind::Secret => &self.secrets,
            DataKind::ConfigMap => &self.config_maps,
        }
    }

    pub(crate) fn of_kind_mut(&mut self, kind: DataKind) -> &mut BTreeMap<String, Data> {
        match kind {
            DataKind::Secret => &mut self.secrets,
            DataKind::ConfigMap => &mut self.config_maps,
        }
    }

    pub(crate) fn secret(&self, name: &str) -> Result<&Data, Missing> {
        self.data(DataKind::Secret, name)
    }

    pub(crate) fn secret_value(
        &self,
        reference: &KeyRef,
        default_key: &str,
    ) -> Result<&[u8], Missing> {
        self.value(DataKind::Secret, reference, default_key)
    }

    pub(crate) fn config_value(
        &self,
        reference: &KeyRef,
        default_key: &str,
    ) -> Result<&[u8], Missing> {
        self.value(DataKind::ConfigMap, reference, default_key)
    }

    fn data(&self, kind: DataKind, name: &str) -> Result<&Data, Missing> {
        if let Some(data) = self.of_kind(kind).get(name.trim()) {
            return Ok(data);
        }
        let unreadable = self.unreadable.get(&(kind, name.trim().into())).cloned();
        let name = name.into();
        Err(match unreadable {
            Some(why) => Missing::Unreadable { kind, name, why },
            None if self.are_from_manifests => Missing::NotInManifests { kind, name },
            None => Missing::Object { kind, name },
        })
    }

    fn value(
        &self,
        kind: DataKind,
        reference: &KeyRef,
        default_key: &str,
    ) -> Result<&[u8], Missing> {
        let data = self.data(kind, &reference.name)?;
        let key = reference.key.as_deref().unwrap_or(default_key).trim();
        match data.get(key) {
            None => Err(Missing::Key {
                kind,
                name: reference.name.clone(),
                key: key.into(),
                present: data.keys().cloned().collect(),
            }),
            Some(value) if value.trim_ascii().is_empty() => Err(Missing::Value {
                kind,
                name: reference.name.clone(),
                key: key.into(),
            }),
            Some(value) => Ok(value),
        }
    }
}

/// A Secret or a ConfigMap, by its name.
pub(crate) type Named<'a> = (DataKind, &'a str);

/// The Secrets that hold a repository's keys.
pub(crate) fn key_secrets(spec: &NodeImageRepositorySpec) -> Vec<Named<'_>> {
    let mut keys = Vec::from_iter(&spec.lookup_table_keys);
    for intent in spec.signing_intents.iter().flatten() {
        keys.extend(intent.keys.iter().chain(&intent.deprecated_keys));
    }
    let secrets = keys.into_iter().filter_map(|key| key.secret_ref.as_ref());
    secrets
        .map(|secret| (DataKind::Secret, secret.name.trim()))
        .collect()
}

pub(crate) fn trusted_root(spec: &NodeImageRepositorySpec) -> Option<Named<'_>> {
    let root = spec.transparency_log.as_ref()?.trusted_root_ref.as_ref()?;
    Some((DataKind::ConfigMap, root.name.trim()))
}

pub(crate) fn local_table(spec: &NodeImageSpec) -> Option<Named<'_>> {
    let table = spec.lookup_table_ref.as_ref()?;
    Some((DataKind::ConfigMap, table.name.trim()))
}

pub(crate) fn named_by_repository(spec: &NodeImageRepositorySpec) -> Vec<Named<'_>> {
    let mut named = key_secrets(spec);
    named.extend(trusted_root(spec));
    for secret in spec.secret_ref.iter().chain(&spec.cert_secret_ref) {
        named.push((DataKind::Secret, secret.name()));
    }
    named
}

pub(crate) fn named_by_image(spec: &NodeImageSpec) -> Vec<Named<'_>> {
    let mut named = Vec::from_iter(local_table(spec));
    if let Some(secret) = &spec.pull_secret_ref {
        named.push((DataKind::Secret, secret.name()));
    }
    named
}
