//! Whether the result in a NodeImage's status is still valid, told without the network.

use std::sync::Arc;

use super::tracking;
use crate::api::{
    Failure, NodeImageRepositoryStatus, NodeImageSpec, NodeImageStatus, Reason, Resolved,
    TargetSpec,
};
use crate::approve::Doubt;
use crate::format::text::quoted;
use crate::reconcile::state::{ClusterState, Image};
use crate::reconcile::watch::Watch;
use crate::resolve::objects::{self, Named};
use crate::resolve::request::{Context, Request, Wanted};
use crate::resolve::validity::{self, Invalidity};
use crate::resolve::{Repository, Resolution, parents, target};

/// The result in an image's status, held against the spec and the keys as they are now.
pub enum StoredResult {
    Absent,
    /// With its intent brought up to date.
    Valid(Box<Resolution>),
    /// Something that it rests on cannot be read, and nothing that can be read speaks against it.
    Unconfirmed(Box<Resolution>, Doubt),
    /// A later release has written it. Only its name is known, and that is not revoked.
    Unreadable,
    Invalid(Invalidity),
}

impl StoredResult {
    pub fn of(cluster: &ClusterState, name: &str, image: &Image) -> Self {
        if image.has_an_unreadable_result() {
            return match revocation_of_last_result(cluster, image) {
                Some(revocation) => Self::Invalid(Invalidity::Revoked(revocation)),
                None => Self::Unreadable,
            };
        }
        let Some(resolved) = &image.status.resolved else {
            return Self::Absent;
        };
        if let Err(cause) = check_inputs_are_read(cluster, name, image) {
            return revalidate_in_part(cluster, name, image, resolved, cause)
                .unwrap_or_else(Self::Invalid);
        }
        match request_of(cluster, name, image) {
            Ok((repository, request)) => Self::against(&image.status, &request, repository),
            Err(failure) => Self::Invalid(Invalidity::NoRequest(failure)),
        }
    }

    /// For an image all of whose inputs are read.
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
            Self::Absent | Self::Unreadable | Self::Unconfirmed(..) | Self::Invalid(_) => None,
        }
    }
}

/// Fails if the image rests on a watch that has never been listed, or on an ancestor's result that
/// cannot be read. Those look absent, and must not be taken for it.
pub fn check_inputs_are_read(
    cluster: &ClusterState,
    name: &str,
    image: &Image,
) -> Result<(), Failure> {
    let Ok(spec) = &image.spec else {
        return Ok(());
    };
    cluster.watches.check_listed(cluster.watches_of(spec))?;
    check_ancestors_are_read(cluster, name)?;
    check_target_is_read(cluster, image, spec)
}

fn check_ancestors_are_read(cluster: &ClusterState, name: &str) -> Result<(), Failure> {
    for ancestor in cluster.ancestors(name) {
        if cluster
            .images
            .get(ancestor)
            .is_some_and(Image::has_an_unreadable_result)
        {
            return Err(Reason::ParentNotReady.because(unreadable(ancestor).message));
        }
    }
    Ok(())
}

pub fn unreadable(name: &str) -> Failure {
    Reason::ImageNotReady.because(format!(
        "the NodeImage {} has a result that this release of nodeimage cannot read",
        quoted(name)
    ))
}

fn revocation_of_last_result(cluster: &ClusterState, image: &Image) -> Option<Failure> {
    let repository = cluster.repository(image.known_spec()?.repository()).ok()?;
    repository
        .policy
        .revocations
        .check(&tracking::last_name(&image.status)?)
        .err()
}

fn check_target_is_read(
    cluster: &ClusterState,
    image: &Image,
    spec: &NodeImageSpec,
) -> Result<(), Failure> {
    let Err(unread) = cluster.watches.check_listed(ClusterState::TARGET_WATCHES) else {
        return Ok(());
    };
    let resolved = image.status.resolved.as_ref();
    let needs_an_architecture = resolved
        .is_some_and(|resolved| resolved.target.architecture.is_some())
        || asked_architecture(image).is_some();
    match target::complete(
        &spec.target.clone().unwrap_or_default(),
        &default_target(cluster, image),
        &cluster.facts,
    ) {
        Err(failure) if failure.reason == Reason::TargetUnknown => Err(unread),
        Ok(target) if needs_an_architecture && target.architecture.is_err() => Err(unread),
        Ok(_) | Err(_) => Ok(()),
    }
}

fn asked_architecture(image: &Image) -> Option<&String> {
    image.status.basis.as_ref()?.asked_architecture.as_ref()
}

/// Runs those stages of [`validity::revalidate`] whose inputs are read.
fn revalidate_in_part(
    cluster: &ClusterState,
    name: &str,
    image: &Image,
    resolved: &Arc<Resolved>,
    cause: Failure,
) -> Result<StoredResult, Invalidity> {
    let basis = image.status.basis.as_ref().ok_or(Invalidity::NoBasis)?;
    let spec = image.spec.as_ref().map_err(Clone::clone)?;
    let as_stored = Resolution {
        resolved: resolved.clone(),
        basis: basis.clone(),
    };
    // Only a command gets here. The operator does not start without the repositories.
    if !cluster.watches.is_listed(Watch::REPOSITORIES) {
        return Ok(StoredResult::Unconfirmed(
            as_stored.into(),
            Doubt {
                cause,
                are_statuses_current: true,
            },
        ));
    }
    let policy = &cluster.repository(spec.repository())?.policy;
    let repository = cluster.repository_spec(spec.repository());
    let is_read = |named: Option<Named>| {
        named.is_none_or(|named| cluster.watches.is_listed(Watch::of_named(named)))
    };

    validity::check_not_revoked(resolved, basis, policy)?;
    if is_read(repository.and_then(objects::trusted_root)) {
        validity::check_root(basis, policy)?;
    }

    let parents = match check_ancestors_are_read(cluster, name) {
        Ok(()) => parents::intents(cluster, name, spec)?,
        // The result's own intent is the lowest that its parents had.
        Err(_) => vec![resolved.trust.intent.clone()],
    };
    let required_intent = policy.required_intent(spec.signing_intent.as_deref(), None, &parents)?;
    let has_keys_in_secrets = repository.is_some_and(|spec| !objects::key_secrets(spec).is_empty());
    let are_keys_read = !has_keys_in_secrets || cluster.watches.is_listed(Watch::SECRETS);
    let known_keys = if are_keys_read {
        Some(policy.clone())
    } else {
        current_status(cluster, spec.repository()).map(|status| policy.with_recorded_keys(status))
    };
    let resolution = match &known_keys {
        Some(policy) => {
            validity::check_signers(resolved, basis, &Wanted::of(spec)?, required_intent, policy)?
        }
        None => as_stored,
    };

    if is_read(objects::local_table(spec)) && check_target_is_read(cluster, image, spec).is_ok() {
        let request = Request::new(
            spec,
            cluster.repository(spec.repository())?,
            &context(cluster, image, parents),
        )?;
        validity::check_request(resolved, basis, &request)?;
    } else if image.status.observed_generation != image.meta.generation {
        return Err(Invalidity::RequestChanged);
    }

    let doubt = Doubt {
        cause,
        are_statuses_current: known_keys.is_some(),
    };
    Ok(StoredResult::Unconfirmed(resolution.into(), doubt))
}

/// A repository's status, if it lists the keys of the present spec.
fn current_status<'a>(
    cluster: &'a ClusterState,
    name: &str,
) -> Option<&'a NodeImageRepositoryStatus> {
    let repository = cluster.repositories.get(name)?;
    let status = &repository.status;
    if status.observed_generation != repository.meta.generation || status.signing_intents.is_empty()
    {
        return None;
    }
    Some(status)
}

/// The image's spec, completed from the flags and the cluster, and the repository that it names.
pub fn request_of<'a>(
    cluster: &'a ClusterState,
    name: &str,
    image: &Image,
) -> Result<(&'a Arc<Repository>, Request), Failure> {
    let spec = image.spec.as_ref().map_err(Clone::clone)?;
    let repository = cluster.repository(spec.repository())?;
    let parents = parents::intents(cluster, name, spec)?;
    Ok((
        repository,
        Request::new(spec, repository, &context(cluster, image, parents))?,
    ))
}

fn context<'a>(cluster: &'a ClusterState, image: &Image, parents: Vec<String>) -> Context<'a> {
    Context {
        objects: &cluster.objects,
        flags: default_target(cluster, image),
        facts: cluster.facts.clone(),
        parents,
        intent: None,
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
            // No flag gives the architecture, so the Nodes know better if they can be read.
            architecture: if cluster.watches.is_listed(Watch::NODES) {
                None
            } else {
                resolved
                    .target
                    .architecture
                    .as_ref()
                    .or(asked_architecture(image))
                    .cloned()
            },
            ..TargetSpec::default()
        },
        _ => cluster.settings.target.clone(),
    }
}

/// Why an ancestor in another shard must lose its result, if one must. That shard may be down, and
/// its status would then say Ready for ever. One in this shard loses its result in its own reconcile.
pub fn distrusted_ancestor(cluster: &ClusterState, name: &str) -> Option<Failure> {
    for ancestor in cluster.ancestors(name) {
        if let Some(image) = cluster.images.get(ancestor)
            && !image.meta.in_shard
            && let StoredResult::Invalid(cause) = StoredResult::of(cluster, ancestor, image)
            // An edit takes no trust away from the image that this one was built on.
            && !matches!(cause, Invalidity::RequestChanged | Invalidity::ArchitectureChanged)
        {
            return Some(Reason::ParentNotReady.because(format!(
                "its ancestor {} has a result that is no longer valid: {cause}",
                quoted(ancestor)
            )));
        }
    }
    None
}
