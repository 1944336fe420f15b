//! The ConfigMaps in the output namespaces, and the images that name them. Each is known as
//! `namespace/name`.

use std::collections::{BTreeSet, HashMap};

use crate::api::{Failure, Output};
use crate::image::name::ImageName;
use crate::reconcile::object::{Kind, Name, Raw};
use crate::reconcile::output::values::Values;

/// The label by which an output is known again after it has lost its owner.
pub const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "nodeimage");

pub fn output_name(namespace: &str, name: &str) -> Name {
    format!("{}/{}", namespace.trim(), name.trim()).into()
}

pub fn name_of(output: &Output) -> Name {
    output_name(&output.namespace, &output.name)
}

/// The namespace and the name.
pub fn split(output: &str) -> (&str, &str) {
    output.split_once('/').unwrap_or_default()
}

pub enum ConfigMap {
    /// Somebody else's. It is never touched, and nothing of it is kept.
    Foreign,
    Ours(Box<Owned>),
}

/// A ConfigMap that the operator has made.
#[derive(Debug, Clone)]
pub struct Owned {
    pub uid: String,
    pub resource_version: String,
    /// The NodeImage that controls it. A restore from a backup drops that.
    pub owner: Option<Owner>,
    pub data: Values,
    pub has_binary_data: bool,
    pub is_immutable: bool,
    pub is_terminating: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Owner {
    pub name: Name,
    pub uid: String,
}

impl ConfigMap {
    fn read(raw: &Raw) -> Self {
        let image = Kind::Image.resource();
        let metadata = &raw.metadata;
        let mut owners = metadata.owner_references.iter().flatten();
        let (label, ours) = MANAGED_BY;
        let owner = match owners.find(|owner| owner.controller == Some(true)) {
            Some(owner)
                if owner.kind == image.kind
                    && owner.api_version.split('/').next() == Some(&image.group) =>
            {
                Some(Owner {
                    name: owner.name.as_str().into(),
                    uid: owner.uid.clone(),
                })
            }
            None if raw.label(label) == Some(ours) => None,
            Some(_) | None => return Self::Foreign,
        };
        Self::Ours(Box::new(Owned {
            uid: metadata.uid.clone().unwrap_or_default(),
            resource_version: metadata.resource_version.clone().unwrap_or_default(),
            owner,
            data: raw.data.clone().unwrap_or_default(),
            has_binary_data: raw
                .binary_data
                .as_ref()
                .is_some_and(|data| !data.is_empty()),
            is_immutable: raw.immutable == Some(true),
            is_terminating: raw.is_terminating(),
        }))
    }
}

impl Owned {
    pub fn is_owned_by(&self, uid: &str) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.uid == uid)
    }

    /// The image that its values are for, whatever their prefix.
    pub fn image(&self) -> Option<ImageName> {
        let (_, name) = self.data.iter().find(|(key, _)| key.ends_with("IMAGE"))?;
        name.parse().ok()
    }
}

#[derive(Default)]
pub struct Outputs {
    config_maps: HashMap<Name, ConfigMap>,
    /// The images that name each output, other than those being deleted.
    claims: HashMap<Name, BTreeSet<Name>>,
    /// Why the last write to an output failed, while it is still needed.
    faults: HashMap<Name, Failure>,
    /// The data that a webhook added to our last write. Another write would not get rid of it.
    added_on_admission: HashMap<Name, Values>,
}

impl Outputs {
    pub fn config_map(&self, output: &str) -> Option<&ConfigMap> {
        self.config_maps.get(output)
    }

    /// Whether an output has these values, and no others that a write could remove.
    pub fn holds(&self, output: &str, values: &Values) -> bool {
        let Some(ConfigMap::Ours(owned)) = self.config_map(output) else {
            return false;
        };
        let mut data = owned.data.clone();
        if let Some(added) = self.added_on_admission.get(output) {
            data.retain(|key, value| added.get(key) != Some(value));
        }
        data == *values && !owned.has_binary_data
    }

    /// Takes note of what the API server has made of a write of these values.
    pub fn note_admission(&mut self, output: &Name, written: &Values, result: Option<&Raw>) {
        let mut added = result
            .and_then(|result| result.data.clone())
            .unwrap_or_default();
        added.retain(|key, _| !written.contains_key(key));
        if added.is_empty() {
            self.added_on_admission.remove(output);
        } else {
            self.added_on_admission.insert(output.clone(), added);
        }
    }

    pub fn claimants(&self, output: &str) -> impl Iterator<Item = &Name> {
        self.claims.get(output).into_iter().flatten()
    }

    pub fn fault(&self, output: &str) -> Option<&Failure> {
        self.faults.get(output)
    }

    pub fn faults(&self) -> usize {
        self.faults.len()
    }

    /// Whether an image names this output, or owns it.
    pub fn is_of_interest(&self, output: &str) -> bool {
        self.claims.contains_key(output)
            || matches!(self.config_map(output), Some(ConfigMap::Ours(owned)) if owned.owner.is_some())
    }

    pub fn all_of_interest(&self) -> Vec<Name> {
        let known: BTreeSet<_> = self.claims.keys().chain(self.config_maps.keys()).collect();
        let of_interest = known
            .into_iter()
            .filter(|output| self.is_of_interest(output));
        of_interest.cloned().collect()
    }

    pub(super) fn put(&mut self, output: &Name, raw: Option<&Raw>) {
        if let Some(raw) = raw {
            self.config_maps
                .insert(output.clone(), ConfigMap::read(raw));
        } else {
            self.config_maps.remove(output);
            self.added_on_admission.remove(output);
        }
    }

    pub(super) fn claim(&mut self, output: &Name, image: &Name) {
        self.claims
            .entry(output.clone())
            .or_default()
            .insert(image.clone());
    }

    pub(super) fn release(&mut self, output: &str, image: &str) {
        if let Some(claimants) = self.claims.get_mut(output) {
            claimants.remove(image);
            if claimants.is_empty() {
                self.claims.remove(output);
            }
        }
    }

    /// Returns whether this is news.
    pub fn set_fault(&mut self, output: &Name, fault: Option<Failure>) -> bool {
        let is_news = self.fault(output) != fault.as_ref();
        match fault {
            Some(fault) => self.faults.insert(output.clone(), fault),
            None => self.faults.remove(output),
        };
        is_news
    }

    pub(super) fn clear_faults(&mut self) {
        self.faults.clear();
    }
}
