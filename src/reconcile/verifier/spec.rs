//! A verifier's spec, validated once. The operator and the check of manifests share these rules.

use std::fmt;
use std::time::Duration;

use crate::api::{Failure, NameRef, NodeImageVerifierSpec, Reason, parse_duration};
use crate::approve::{DebugImages, MinimumIntent, Terms};
use crate::format::text::listed;
use crate::reconcile::timing;

const DEFAULT_VALUE_NAME: &str = "nodeimage";

/// Where a reference value is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub namespace: String,
    pub config_map: String,
    pub name: String,
}

impl Location {
    pub fn of(spec: &NodeImageVerifierSpec) -> Self {
        let trustee = &spec.trustee;
        Self {
            namespace: trustee.namespace.trim().into(),
            config_map: trustee.config_map.trim().into(),
            name: trustee
                .name
                .as_deref()
                .unwrap_or(DEFAULT_VALUE_NAME)
                .trim()
                .into(),
        }
    }

    pub fn of_the_config_map(&self) -> String {
        format!("the ConfigMap {}/{}", self.namespace, self.config_map)
    }

    pub fn is_taken_by(&self, other: &str) -> Failure {
        Reason::VerifierConflict.because(format!(
            "the NodeImageVerifier {other} has {self} too. Delete one of the two, or give one another trustee.name"
        ))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the value {} in {}", self.name, self.of_the_config_map())
    }
}

/// How the operator learns that Trustee runs with a change.
#[derive(Clone, Copy)]
pub enum Effect<'a> {
    RolloutOf(&'a str),
    After(Duration),
}

pub struct Verifier<'a> {
    pub name: &'a str,
    pub spec: &'a NodeImageVerifierSpec,
    pub effect: Effect<'a>,
}

impl<'a> Verifier<'a> {
    pub fn read(name: &'a str, spec: &'a NodeImageVerifierSpec) -> Result<Self, Failure> {
        let settle = match &spec.trustee.settle {
            Some(given) => parse_duration("settle", given)
                .map_err(|error| Reason::InvalidSpec.because(error.to_string()))?,
            None => timing::DEFAULT_SETTLE,
        };
        let effect = match &spec.trustee.deployment {
            Some(deployment) => Effect::RolloutOf(deployment.trim()),
            None => Effect::After(settle),
        };
        Ok(Self { name, spec, effect })
    }

    pub fn node_images(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.spec.node_image_refs.iter().map(NameRef::name)
    }

    pub fn releases(&self, pool: &str) -> bool {
        self.spec
            .released_pools
            .iter()
            .any(|released| released.name() == pool)
    }

    /// A release that is left in the spec would let the pool's images go the next time that it is missing for a moment.
    pub fn check_releases<'p>(&self, pools: impl Iterator<Item = &'p str>) -> Result<(), Failure> {
        let released: Vec<_> = pools.filter(|pool| self.releases(pool)).collect();
        if released.is_empty() {
            return Ok(());
        }
        Err(Reason::InvalidSpec.because(format!(
            "releasedPools has pools that name this verifier: {}. Remove them from that list",
            listed(released)
        )))
    }

    /// Those for `nodeImageRefs`. A pool's images are judged on the pool's own terms.
    pub fn terms(&self) -> Terms<'a> {
        Terms {
            consumer: "the verifier",
            repository: Some(NameRef::repository(self.spec.repository_ref.as_ref())),
            minimum_intent: MinimumIntent::Setting(self.spec.minimum_intent.as_deref()),
            debug_images: DebugImages::Refused,
            needs_a_signed_reference: false,
            falls_back_on_statuses: false,
        }
    }
}
