//! The verifiers and Trustee's objects, as the operator knows them.

use std::collections::HashMap;

use super::spec::Location;
use super::trustee::{ConfigMap, Deployment, ReferenceValue};
use crate::api::{Failure, NodeImageVerifierSpec, NodeImageVerifierStatus, Reason};
use crate::reconcile::object::{Key, Name, Raw, Store, Stored};
use crate::reconcile::schedule::Affected;
use crate::reconcile::watch::{Namespace, Watch};

pub type StoredVerifier = Stored<NodeImageVerifierSpec, NodeImageVerifierStatus>;

const CONFIG_MAPS: Watch = Watch::of("TrusteeConfigMaps", "v1", "configmaps").on_demand();
const DEPLOYMENTS: Watch = Watch::of("TrusteeDeployments", "apps/v1", "deployments").on_demand();

/// The watches of one namespace that Trustee runs in.
#[derive(Clone, Copy)]
pub struct TrusteeWatches {
    pub config_maps: Watch,
    pub deployments: Watch,
}

impl TrusteeWatches {
    pub const fn within(namespace: &'static str) -> Self {
        Self {
            config_maps: CONFIG_MAPS.within(Namespace::Named(namespace)),
            deployments: DEPLOYMENTS.within(Namespace::Named(namespace)),
        }
    }

    pub fn include(watch: Watch) -> bool {
        [CONFIG_MAPS.name, DEPLOYMENTS.name].contains(&watch.name)
    }
}

pub struct Verifiers {
    pub objects: Store<NodeImageVerifierSpec, NodeImageVerifierStatus>,
    allowed_namespaces: Vec<&'static str>,
    config_maps: HashMap<(Watch, Name), ConfigMap>,
    deployments: HashMap<(Watch, Name), serde_json::Result<Deployment>>,
}

impl Verifiers {
    pub fn new(allowed_namespaces: Vec<&'static str>) -> Self {
        Self {
            objects: Store::default(),
            allowed_namespaces,
            config_maps: HashMap::new(),
            deployments: HashMap::new(),
        }
    }

    pub fn all(&self) -> Affected {
        let own = self
            .objects
            .iter()
            .filter(|(_, verifier)| verifier.meta.in_shard);
        Affected::due(own.map(|(name, _)| Key::Verifier(name.clone())))
    }

    /// Stores or removes one of Trustee's objects.
    pub fn put(&mut self, watch: Watch, name: &Name, raw: Option<&Raw>) {
        let key = (watch, name.clone());
        match raw {
            Some(raw) if watch.name == CONFIG_MAPS.name => {
                _ = self.config_maps.insert(key, ConfigMap::decode(raw));
            }
            Some(raw) => _ = self.deployments.insert(key, Deployment::decode(raw)),
            None => {
                self.config_maps.remove(&key);
                self.deployments.remove(&key);
            }
        }
    }

    pub(super) fn watches_of(&self, location: &Location) -> Result<TrusteeWatches, Failure> {
        let mut allowed = self.allowed_namespaces.iter().copied();
        match allowed.find(|allowed| *allowed == location.namespace) {
            Some(namespace) => Ok(TrusteeWatches::within(namespace)),
            None => Err(Reason::NamespaceNotAllowed.because(format!(
                "the operator may not use {}. Add its namespace to the chart's verifiers.namespaces, which is the flag --verifier-namespaces",
                location.of_the_config_map()
            ))),
        }
    }

    /// Of the verifiers of every shard that name a value, the oldest has it, and then the first by name.
    pub(super) fn check_holder(&self, name: &str, location: &Location) -> Result<(), Failure> {
        let rivals = self.objects.iter().filter(|(_, verifier)| {
            verifier
                .known_spec()
                .is_some_and(|spec| Location::of(spec) == *location)
        });
        match rivals.min_by_key(|(_, verifier)| verifier.meta.created) {
            Some((holder, _)) if **holder != *name => Err(location.is_taken_by(holder)),
            Some(_) | None => Ok(()),
        }
    }

    pub(super) fn value<'a>(
        &'a self,
        location: &'a Location,
    ) -> Result<ReferenceValue<'a>, Failure> {
        let watch = self.watches_of(location)?.config_maps;
        match self
            .config_maps
            .get(&(watch, location.config_map.as_str().into()))
        {
            Some(config_map) => config_map.value(location),
            None => Err(Reason::VerifierNotFound
                .because(format!("{} does not exist", location.of_the_config_map()))),
        }
    }

    pub(super) fn deployment(&self, watch: Watch, name: &str) -> Result<&Deployment, Failure> {
        match self.deployments.get(&(watch, name.into())) {
            Some(Ok(deployment)) => Ok(deployment),
            Some(Err(error)) => Err(Reason::InvalidCluster
                .because(format!("the Deployment {name} cannot be read: {error}"))),
            None => Err(Reason::VerifierNotFound.because(format!(
                "the Deployment {name} does not exist in Trustee's namespace"
            ))),
        }
    }
}
