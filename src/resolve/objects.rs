//! The Secrets and ConfigMaps that specs may name.

use std::collections::BTreeMap;

use crate::api::KeyRef;
use crate::image::text::{listed, quoted};

pub(crate) type Data = BTreeMap<String, Vec<u8>>;

/// The data of the Secrets and ConfigMaps in the operator's namespace, by name.
#[derive(Clone, Default)]
pub struct Objects {
    pub(crate) secrets: Shelf,
    pub(crate) config_maps: Shelf,
}

#[derive(Clone, Default)]
pub(crate) struct Shelf(pub BTreeMap<String, Data>);

impl Objects {
    /// Adds or replaces a Secret.
    pub fn insert_secret(&mut self, name: impl Into<String>, data: BTreeMap<String, Vec<u8>>) {
        self.secrets.0.insert(name.into(), data);
    }

    /// Adds or replaces a ConfigMap.
    pub fn insert_config_map(&mut self, name: impl Into<String>, data: BTreeMap<String, Vec<u8>>) {
        self.config_maps.0.insert(name.into(), data);
    }

    /// The Secrets, or else the ConfigMaps.
    pub(crate) fn shelf(&mut self, secrets: bool) -> &mut BTreeMap<String, Data> {
        if secrets {
            &mut self.secrets.0
        } else {
            &mut self.config_maps.0
        }
    }

    pub(crate) fn secret(&self, name: &str) -> Result<&Data, String> {
        self.secrets.get("Secret", name)
    }

    pub(crate) fn secret_value(
        &self,
        reference: &KeyRef,
        default_key: &str,
    ) -> Result<&[u8], String> {
        self.secrets.value("Secret", reference, default_key)
    }

    pub(crate) fn config_value(
        &self,
        reference: &KeyRef,
        default_key: &str,
    ) -> Result<&[u8], String> {
        self.config_maps.value("ConfigMap", reference, default_key)
    }
}

impl Shelf {
    fn get(&self, kind: &str, name: &str) -> Result<&Data, String> {
        self.0.get(name.trim()).ok_or_else(|| {
            format!(
                "there is no {kind} {} in the operator's namespace",
                quoted(name)
            )
        })
    }

    fn value(&self, kind: &str, reference: &KeyRef, default_key: &str) -> Result<&[u8], String> {
        let data = self.get(kind, &reference.name)?;
        let key = reference.key.as_deref().unwrap_or(default_key).trim();
        let place = format!("the {kind} {}", quoted(&reference.name));
        match data.get(key) {
            None => Err(format!(
                "{place} has no key {}; it has {}",
                quoted(key),
                listed(data.keys())
            )),
            Some(value) if value.trim_ascii().is_empty() => {
                Err(format!("{place} has an empty {}", quoted(key)))
            }
            Some(value) => Ok(value),
        }
    }
}
