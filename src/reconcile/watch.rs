//! What a watch follows, and what it reports.

use std::fmt;

use super::api_error::ApiError;
use super::object::{Name, Raw};
use crate::resolve::objects::{DataKind, Named};

pub const OUR_API_VERSION: &str = "nodeimage.dev/v1alpha1";

/// Some objects of one kind, which the operator lists and then follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Watch {
    /// For the log.
    pub name: &'static str,
    pub api_version: &'static str,
    pub plural: &'static str,
    pub namespace: Namespace,
    /// A field selector.
    pub fields: Option<&'static str>,
    /// Whether the operator becomes ready without it, if its kind does not exist or is denied.
    pub is_optional: bool,
    /// Whether it starts only once an object needs it. Its faults are that object's, and not the operator's.
    pub is_on_demand: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Namespace {
    /// The kind is cluster-scoped.
    None,
    /// The operator's own.
    Own,
    Named(&'static str),
}

impl Watch {
    pub const IMAGES: Self = Self::of("Images", OUR_API_VERSION, "nodeimages");
    pub const REPOSITORIES: Self =
        Self::of("Repositories", OUR_API_VERSION, "nodeimagerepositories");
    /// Helm's Secrets are left out. It keeps each revision of a release in a large one.
    pub const SECRETS: Self = Self::of("Secrets", "v1", "secrets")
        .within(Namespace::Own)
        .only("type!=helm.sh/release.v1");
    pub const CONFIG_MAPS: Self = Self::of("ConfigMaps", "v1", "configmaps").within(Namespace::Own);
    pub const NODES: Self = Self::of("Nodes", "v1", "nodes").optional();
    pub const POOLS: Self = Self::of("Pools", OUR_API_VERSION, "nodeimagepools").optional();
    pub const VERIFIERS: Self =
        Self::of("Verifiers", OUR_API_VERSION, "nodeimageverifiers").optional();

    /// All objects of a cluster-scoped kind.
    pub const fn of(name: &'static str, api_version: &'static str, plural: &'static str) -> Self {
        Self {
            name,
            api_version,
            plural,
            namespace: Namespace::None,
            fields: None,
            is_optional: false,
            is_on_demand: false,
        }
    }

    pub const fn within(self, namespace: Namespace) -> Self {
        Self { namespace, ..self }
    }

    pub const fn only(self, fields: &'static str) -> Self {
        Self {
            fields: Some(fields),
            ..self
        }
    }

    pub const fn optional(self) -> Self {
        Self {
            is_optional: true,
            ..self
        }
    }

    pub const fn on_demand(self) -> Self {
        Self {
            is_on_demand: true,
            ..self
        }
    }

    /// The watch that brings an object which a spec names.
    pub fn of_named((kind, _): Named) -> Self {
        match kind {
            DataKind::Secret => Self::SECRETS,
            DataKind::ConfigMap => Self::CONFIG_MAPS,
        }
    }

    /// The ConfigMaps in a namespace that outputs may go to.
    pub const fn outputs(namespace: &'static str) -> Self {
        Self::of("Outputs", "v1", "configmaps")
            .within(Namespace::Named(namespace))
            .optional()
    }

    /// The namespace, if this is a watch of [`Self::outputs`].
    pub fn output_namespace(self) -> Option<&'static str> {
        match self.namespace {
            Namespace::Named(namespace) if self == Self::outputs(namespace) => Some(namespace),
            _ => None,
        }
    }
}

impl fmt::Display for Watch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.namespace {
            Namespace::Named(namespace)
                if self.is_on_demand || self.output_namespace().is_some() =>
            {
                write!(f, "{}({namespace})", self.name)
            }
            _ => f.write_str(self.name),
        }
    }
}

/// A consistent list of what a watch follows, or of the one object with this name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Read {
    pub watch: Watch,
    pub name: Option<Name>,
}

impl Read {
    pub fn all(watch: Watch) -> Self {
        Self { watch, name: None }
    }

    pub fn one(watch: Watch, name: &str) -> Self {
        Self {
            watch,
            name: Some(name.into()),
        }
    }
}

/// What a watch reports. It lists its objects, and then follows their changes until it fails and
/// lists again.
pub enum WatchEvent {
    ListStarted,
    Listed(Raw),
    ListEnded,
    /// The server has accepted the watch, so every change since the list will be delivered.
    Accepted,
    Applied(Raw),
    Deleted(Raw),
    /// The server no longer has the changes since the list, which is routine.
    Expired,
    Failed(ApiError),
}
