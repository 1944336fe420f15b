//! What the cluster still knows of an image whose status is lost, as it is after a restore from a
//! backup.

use semver::Version;

use super::tracking;
use crate::api::Failure;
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

/// The version in that output, if the image tracks a range that holds it.
pub fn version_in_output(
    cluster: &ClusterState,
    image: &Image,
    request: &Request,
) -> Option<Version> {
    let Wanted::Track { stream, range } = &request.wanted else {
        return None;
    };
    let held = output(cluster, image)?.image()?;
    if held.stream == *stream && range.admits(stream, &held.version) {
        Some(held.version)
    } else {
        None
    }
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
    let of_its_output =
        output_of(Some(image)).and_then(|output| cluster.settings.watch_of(&output));
    let witnesses = running::WATCHES.into_iter().chain(of_its_output);
    cluster.watches.check_listed(witnesses)?;
    Ok(running::version(cluster, request, stream).filter(|version| range.admits(stream, version)))
}
