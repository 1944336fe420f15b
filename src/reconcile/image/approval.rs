//! Brings a NodeImage and its ancestors to the gate, each with its stored result revalidated.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use super::stored::{self, StoredResult};
use crate::api::{Reason, Resolved};
use crate::approve::{Approved, Doubt, Refusal, Terms, ValidResult, approve};
use crate::format::text::quoted;
use crate::reconcile::conditions::State;
use crate::reconcile::state::{ClusterState, Image};
use crate::reconcile::watch::{Read, Watch};
use crate::resolve::parents::Family;
use crate::resolve::validity::Invalidity;
use crate::trust::policy::Policy;

/// That of a repository which cannot be read. It has no intents, so it meets no minimum.
static UNREAD_POLICY: LazyLock<Policy> = LazyLock::new(Policy::default);

/// Whether a result counts before the operator has answered the latest edit of its image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Statuses {
    /// For a consumer that cannot take an image back.
    MustBeCurrent,
    /// For one that would otherwise drop its image for a moment at every edit.
    MayLag,
}

/// Revalidates the stored results of an image and its ancestors, and asks the gate.
///
/// The status alone would not do. It may be about keys that are gone, since the operator that
/// writes it may be down, behind, or unable to write.
pub fn of_stored(
    cluster: &ClusterState,
    name: &str,
    terms: Terms,
    statuses: Statuses,
) -> Result<Approved, Refusal> {
    let result = valid_result(cluster, name, statuses)?;
    let ancestors = cluster.ancestors(name).into_iter();
    approve(
        result,
        ancestors.map(|ancestor| valid_result(cluster, ancestor, statuses)),
        terms,
    )
}

/// What [`of_stored`] will say once this result is in the status.
pub fn of_new(
    cluster: &ClusterState,
    name: &str,
    resolved: &Arc<Resolved>,
    terms: Terms,
) -> Result<Approved, Refusal> {
    let result = with_its_repository(cluster, name, resolved.clone(), None)?;
    let ancestors = cluster.ancestors(name).into_iter();
    approve(
        result,
        ancestors.map(|ancestor| valid_result(cluster, ancestor, Statuses::MayLag)),
        terms,
    )
}

/// The live reads that bring all that the gate judges these images by, apart from the cluster's target.
///
/// The cached state only says which objects to read. If they have come to name others, those are
/// missing from the live state, and the gate refuses.
pub fn reads(cached: &ClusterState, images: &[&str]) -> Vec<Read> {
    let mut lineage = Vec::new();
    for image in images {
        lineage.extend(cached.ancestors(image));
        lineage.push(image);
    }
    let specs = lineage.iter().filter_map(|name| cached.spec(name));
    let watches: BTreeSet<_> = specs.flat_map(|spec| cached.watches_of(spec)).collect();

    let mut reads = Vec::new();
    for watch in [Watch::CONFIG_MAPS, Watch::SECRETS] {
        if watches.contains(&watch) {
            reads.push(Read::all(watch));
        }
    }
    reads.extend(lineage.iter().map(|name| Read::one(Watch::IMAGES, name)));
    let repositories: BTreeSet<_> = images
        .iter()
        .filter_map(|image| Some(cached.spec(image)?.repository()))
        .collect();
    reads.extend(
        repositories
            .into_iter()
            .map(|name| Read::one(Watch::REPOSITORIES, name)),
    );
    reads
}

fn valid_result<'a>(
    cluster: &'a ClusterState,
    name: &str,
    statuses: Statuses,
) -> Result<ValidResult<'a>, Refusal> {
    let Some(image) = cluster.images.get(name) else {
        return Err(not_ready(name, "does not exist"));
    };
    if statuses == Statuses::MustBeCurrent {
        check_is_current(name, image)?;
    }

    let invalid = |cause| Refusal::Invalid {
        image: name.into(),
        cause,
    };
    let (resolution, doubt) = match StoredResult::of(cluster, name, image) {
        StoredResult::Unreadable => return Err(Refusal::Unknown(stored::unreadable(name))),
        StoredResult::Absent => return Err(not_ready(name, "is not Ready")),
        StoredResult::Invalid(cause) => return Err(invalid(cause)),
        StoredResult::Valid(resolution) => (resolution, None),
        StoredResult::Unconfirmed(resolution, doubt) => (resolution, Some(doubt)),
    };
    // The intents of its descendants were worked out from the one in its status.
    let stored_intent = image
        .status
        .resolved
        .as_ref()
        .map(|stored| &stored.trust.intent);
    if stored_intent != Some(&resolution.resolved.trust.intent) {
        return Err(invalid(Invalidity::IntentChanged));
    }
    with_its_repository(cluster, name, resolution.resolved, doubt)
}

fn with_its_repository<'a>(
    cluster: &'a ClusterState,
    name: &str,
    resolved: Arc<Resolved>,
    doubt: Option<Doubt>,
) -> Result<ValidResult<'a>, Refusal> {
    let Some(spec) = cluster.spec(name) else {
        return Err(not_ready(name, "has a spec that cannot be read"));
    };
    let policy = if cluster.watches.is_listed(Watch::REPOSITORIES) {
        &cluster
            .repository(spec.repository())
            .map_err(Refusal::NoResult)?
            .policy
    } else {
        &*UNREAD_POLICY
    };
    Ok(ValidResult {
        resolved,
        repository: spec.repository(),
        policy,
        doubt,
    })
}

fn check_is_current(name: &str, image: &Image) -> Result<(), Refusal> {
    if image.meta.is_terminating {
        return Err(not_ready(name, "is being deleted"));
    }
    if image.status.current(image.meta.generation).is_some() || image.has_an_unreadable_result() {
        return Ok(());
    }
    match State::of(&image.status.conditions) {
        (State::Refused(reason), message)
            if image.status.observed_generation == image.meta.generation =>
        {
            let message = format!(
                "the NodeImage {} is refused: {reason}: {message}",
                quoted(name)
            );
            Err(Refusal::NoResult(Reason::ImageRefused.because(message)))
        }
        _ => Err(not_ready(name, "is not Ready for its current generation")),
    }
}

fn not_ready(name: &str, why: &str) -> Refusal {
    Refusal::NoResult(
        Reason::ImageNotReady.because(format!("the NodeImage {} {why}", quoted(name))),
    )
}
