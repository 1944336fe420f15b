//! What the cluster still knows of an image whose status is lost, as it is after a restore from a
//! backup.

use semver::Version;

use super::stored::distrusted_ancestor;
use super::tracking;
use crate::api::{Failure, Reason};
use crate::reconcile::conditions::State;
use crate::reconcile::constellation::running;
use crate::reconcile::state::outputs::{ConfigMap, Owned};
use crate::reconcile::state::{ClusterState, Image, output_of};
use crate::resolve::request::{Request, Wanted};

/// The image's output, if that is there though the status tells of no result, past or present.
pub fn output<'a>(cluster: &'a ClusterState, image: &Image) -> Option<&'a Owned> {
    if tracking::last_result(&image.status).is_some() {
        return None;
    }
    match cluster.outputs.config_map(&output_of(Some(image))?)? {
        ConfigMap::Ours(owned) if owned.owner.is_none() || owned.is_owned_by(&image.meta.uid) => {
            Some(owned)
        }
        ConfigMap::Ours(_) | ConfigMap::Foreign => None,
    }
}

/// A status that was lost is no reason to remove an output. A refusal or a revocation is, also that of
/// an ancestor.
pub fn output_awaits_a_verdict(cluster: &ClusterState, name: &str, image: &Image) -> bool {
    let Some(existing) = output(cluster, image) else {
        return false;
    };
    let ancestors: Vec<_> = cluster
        .ancestors(name)
        .into_iter()
        .filter_map(|ancestor| cluster.images.get(ancestor))
        .collect();
    let mut names = Vec::from_iter(existing.image());
    for ancestor in &ancestors {
        names.extend(
            ancestor
                .known_spec()
                .and_then(|spec| spec.image.as_ref()?.parse().ok()),
        );
    }
    let repository = image
        .known_spec()
        .and_then(|spec| cluster.repository(spec.repository()).ok());
    let is_revoked = repository.is_some_and(|repository| {
        names
            .iter()
            .any(|name| repository.policy.revocations.contains(name))
    });

    !is_revoked
        && !is_refused(image)
        && !ancestors.into_iter().any(is_refused)
        && distrusted_ancestor(cluster, name).is_none()
}

fn is_refused(image: &Image) -> bool {
    matches!(State::of(&image.status.conditions).0, State::Refused(reason) if reason != Reason::Suspended)
}

/// The version in that output, if the image tracks a range that holds it.
pub fn version_in_output(
    cluster: &ClusterState,
    image: &Image,
    request: &Request,
) -> Result<Option<Version>, Failure> {
    let (Wanted::Track { stream, range }, None) =
        (&request.wanted, tracking::last_result(&image.status))
    else {
        return Ok(None);
    };
    let watch = output_of(Some(image)).and_then(|output| cluster.settings.watch_of(&output));
    cluster.watches.check_read(watch)?;
    let held = output(cluster, image).and_then(Owned::image);
    Ok(held
        .filter(|held| held.stream == *stream && range.admits(stream, &held.version))
        .map(|held| held.version))
}

/// The version that the nodes run, if newer ones must wait for their minimum age. A new image cannot
/// be told from a restored one, so this holds for both.
pub fn version_on_nodes(
    cluster: &ClusterState,
    image: &Image,
    request: &Request,
) -> Result<Option<Version>, Failure> {
    let Wanted::Track { stream, range } = &request.wanted else {
        return Ok(None);
    };
    if request.minimum_age.is_zero() || tracking::last_result(&image.status).is_some() {
        return Ok(None);
    }
    // Without a rollout, the operator may lack the right to read these for good.
    if cluster.settings.rollout {
        cluster.watches.check_read(running::WATCHES)?;
    } else {
        cluster.watches.check_listed(running::WATCHES)?;
    }
    Ok(running::version(cluster, request, stream).filter(|version| range.admits(stream, version)))
}
