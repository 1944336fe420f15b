//! All that can be told of a NodeImage without the network.

use std::sync::Arc;

use semver::Version;

use super::tracking::{self, History};
use crate::api::{Failure, NodeImageStatus, Resolved, TargetSpec};
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::request::{Context, Request, Wanted};
use crate::resolve::validity::{self, Invalidity};
use crate::resolve::{Repository, Resolution, parents};

/// The result in an image's status, judged against the spec and the keys as they are now.
pub enum StoredResult {
    Absent,
    /// With its intent brought up to date.
    Valid(Box<Resolution>),
    Invalid {
        cause: Invalidity,
    },
}

impl StoredResult {
    fn revalidate(status: &NodeImageStatus, request: &Request, repository: &Repository) -> Self {
        let Some(resolved) = &status.resolved else {
            return Self::Absent;
        };
        match validity::revalidate(resolved, status.basis.as_ref(), request, &repository.policy) {
            Ok(resolution) => Self::Valid(resolution.into()),
            Err(cause) => Self::Invalid { cause },
        }
    }

    pub fn valid(&self) -> Option<&Resolution> {
        match self {
            Self::Valid(resolution) => Some(resolution),
            Self::Absent | Self::Invalid { .. } => None,
        }
    }
}

pub struct Inputs {
    pub repository: Arc<Repository>,
    pub request: Request,
    pub stored: StoredResult,
    /// A digest of the parts of the spec that `highestVersion` depends on, if what is asked for can
    /// move.
    pub floor_scope: Option<String>,
    pub history: Option<History>,
    /// Present if the image that is named, or the version that a range or tag had come to, is revoked.
    pub revocation: Option<Failure>,
    pub suspended: bool,
}

impl Inputs {
    pub fn of(cluster: &ClusterState, name: &str, image: &Image) -> Result<Self, Failure> {
        let spec = image.spec.as_ref().map_err(Clone::clone)?;
        let repository = cluster.repository(spec.repository())?.clone();
        let context = Context {
            objects: &cluster.objects,
            flags: default_target(cluster, image),
            facts: cluster.facts.clone(),
            parents: parents::intents(cluster, name, spec)?,
            intent: None,
        };
        let mut request = Request::new(spec, &repository, &context)?;
        let stored = StoredResult::revalidate(&image.status, &request, &repository);

        let floor_scope = tracking::floor_scope(spec, &request);
        let history = floor_scope
            .as_ref()
            .and_then(|scope| History::read(&image.status, scope, &request.wanted, stored.valid()));
        let stream = tracking::stream(&image.status, &request.wanted);
        let revocation_of = |version: &Version| {
            let name = stream.as_ref()?.image(version.clone());
            repository.policy.revocations.check(&name).err()
        };

        let mut revocation = None;
        if let Wanted::Name(name) = &request.wanted {
            revocation = repository.policy.revocations.check(name).err();
        } else if let Some(history) = &history {
            revocation = revocation_of(history.highest());
            let bounds = history.bounds(|version| revocation_of(version).is_some());
            request.floor = Some(bounds.floor);
            request.current_version = Some(bounds.current_version);
        } else {
            request.current_version = tracking::version_before_edit(&image.status, &request);
        }
        Ok(Self {
            repository,
            request,
            stored,
            floor_scope,
            history,
            revocation,
            suspended: spec.suspend == Some(true),
        })
    }

    /// Whether no answer of the repository could give a result.
    pub fn names_a_revoked_image(&self) -> bool {
        self.revocation.is_some() && matches!(self.request.wanted, Wanted::Name(_))
    }

    /// Whether the result in the status is valid just as it is written there.
    pub fn is_still_valid(&self, written: &Resolved) -> bool {
        self.stored
            .valid()
            .is_some_and(|judged| judged.resolved.trust == written.trust)
    }
}

/// The flags of the operator that resolves this image. Another shard's are known only by the result
/// that it wrote.
fn default_target(cluster: &ClusterState, image: &Image) -> TargetSpec {
    match &image.status.resolved {
        Some(resolved) if !image.meta.in_shard => TargetSpec {
            csp: Some(resolved.target.csp.clone()),
            region: resolved.target.region.clone(),
            attestation_variant: Some(resolved.target.attestation_variant.clone()),
            ..TargetSpec::default()
        },
        _ => cluster.settings.target.clone(),
    }
}
