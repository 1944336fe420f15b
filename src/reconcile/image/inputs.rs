//! All that can be told of a NodeImage without the network.

use std::sync::Arc;

use super::tracking;
use crate::api::{Failure, NodeImageStatus, Resolved, TargetSpec};
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::request::{Request, Surroundings};
use crate::resolve::standing::Withdrawal;
use crate::resolve::{Repository, Resolution, parents, standing};

/// The result in an image's status, judged against the spec and the keys as they are now.
pub enum StoredResult {
    Absent,
    /// With its intent brought up to date.
    Valid(Box<Resolution>),
    Withdrawn {
        cause: Withdrawal,
    },
}

impl StoredResult {
    fn judge(status: &NodeImageStatus, request: &Request, repository: &Repository) -> Self {
        let Some(resolved) = &status.resolved else {
            return Self::Absent;
        };
        match standing::judge(resolved, status.basis.as_ref(), request, &repository.policy) {
            Ok(resolution) => Self::Valid(resolution.into()),
            Err(cause) => Self::Withdrawn { cause },
        }
    }

    pub fn valid(&self) -> Option<&Resolution> {
        match self {
            Self::Valid(resolution) => Some(resolution),
            Self::Absent | Self::Withdrawn { .. } => None,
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
    pub suspended: bool,
}

impl Inputs {
    pub fn of(cluster: &ClusterState, name: &str, image: &Image) -> Result<Self, Failure> {
        let spec = image.spec.as_ref().map_err(Clone::clone)?;
        let repository = cluster.repository(spec.repository())?.clone();
        let surroundings = Surroundings {
            objects: &cluster.objects,
            flags: default_target(cluster, image),
            facts: cluster.facts.clone(),
            parents: parents::intents(cluster, name, spec)?,
            intent: None,
        };
        let mut request = Request::new(spec, &repository, &surroundings)?;
        let stored = StoredResult::judge(&image.status, &request, &repository);

        let floor_scope = tracking::floor_scope(spec, &request);
        if let Some(scope) = &floor_scope {
            request.floor = tracking::floor(&image.status, scope, stored.valid());
        }
        request.current_version = match &request.floor {
            Some(floor) => Some(floor.clone()),
            None => tracking::version_before_edit(&image.status, &request),
        };
        Ok(Self {
            repository,
            request,
            stored,
            floor_scope,
            suspended: spec.suspend == Some(true),
        })
    }

    /// Whether the result in the status stands just as it is written there.
    pub fn leave_unchanged(&self, written: &Resolved) -> bool {
        self.stored
            .valid()
            .is_some_and(|judged| judged.resolved.trust == written.trust)
    }
}

/// The flags of the operator that resolves this image. Another shard's are known only by the result
/// that it wrote.
fn default_target(cluster: &ClusterState, image: &Image) -> TargetSpec {
    match &image.status.resolved {
        Some(resolved) if !image.meta.mine => TargetSpec {
            csp: Some(resolved.target.csp.clone()),
            region: resolved.target.region.clone(),
            attestation_variant: Some(resolved.target.attestation_variant.clone()),
            ..TargetSpec::default()
        },
        _ => cluster.settings.target.clone(),
    }
}
