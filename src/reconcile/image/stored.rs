//! Whether the result in a NodeImage's status is still valid, told without the network.

use std::sync::Arc;

use crate::api::{Failure, NodeImageStatus, TargetSpec};
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::request::{Context, Request};
use crate::resolve::validity::{self, Invalidity};
use crate::resolve::{Repository, Resolution, parents};

/// The result in an image's status, held against the spec and the keys as they are now.
pub enum StoredResult {
    Absent,
    /// With its intent brought up to date.
    Valid(Box<Resolution>),
    Invalid(Invalidity),
}

impl StoredResult {
    pub fn of(cluster: &ClusterState, name: &str, image: &Image) -> Self {
        if image.status.resolved.is_none() {
            return Self::Absent;
        }
        match request_of(cluster, name, image) {
            Ok((repository, request)) => Self::against(&image.status, &request, repository),
            Err(failure) => Self::Invalid(Invalidity::NoRequest(failure)),
        }
    }

    pub fn against(status: &NodeImageStatus, request: &Request, repository: &Repository) -> Self {
        let Some(resolved) = &status.resolved else {
            return Self::Absent;
        };
        match validity::revalidate(resolved, status.basis.as_ref(), request, &repository.policy) {
            Ok(resolution) => Self::Valid(resolution.into()),
            Err(cause) => Self::Invalid(cause),
        }
    }

    pub fn valid(&self) -> Option<&Resolution> {
        match self {
            Self::Valid(resolution) => Some(resolution),
            Self::Absent | Self::Invalid(_) => None,
        }
    }
}

/// The image's spec, completed from the flags and the cluster, and the repository that it names.
pub fn request_of<'a>(
    cluster: &'a ClusterState,
    name: &str,
    image: &Image,
) -> Result<(&'a Arc<Repository>, Request), Failure> {
    let spec = image.spec.as_ref().map_err(Clone::clone)?;
    let repository = cluster.repository(spec.repository())?;
    let context = Context {
        objects: &cluster.objects,
        flags: default_target(cluster, image),
        facts: cluster.facts.clone(),
        parents: parents::intents(cluster, name, spec)?,
        intent: None,
    };
    Ok((repository, Request::new(spec, repository, &context)?))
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
