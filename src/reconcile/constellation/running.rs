//! Which image the cluster runs. `NodeVersion` holds a version and a reference but no
//! stream, so that is told from what a NodeImage knows.

use semver::Version;

use crate::api::{Failure, NodeImageStatus, Previous, Reason, Resolved};
use crate::constellation::cluster::NodeVersion;
use crate::image::name::{ImageName, Stream};
use crate::image::target::Csp;
use crate::reconcile::image::tracking;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::Watch;
use crate::resolve::request::Request;
use crate::trust::policy::Policy;

/// The watches that it is told from.
pub const WATCHES: [Watch; 3] = [Watch::NODE_VERSION, Watch::NODES, Watch::JOIN_SERVICE];

/// Says so if the cluster runs an image that this NodeImage's repository has revoked.
pub fn revocation(
    cluster: &ClusterState,
    node_version: &NodeVersion,
    status: &NodeImageStatus,
    request: &Request,
    policy: &Policy,
) -> Option<Failure> {
    let revocations = &policy.revocations;
    if revocations.is_empty() {
        return None;
    }
    if !is_for_this_cluster(cluster, request) {
        return None;
    }
    let name = running_image(request.target.platform.csp, node_version, status, request)?;
    let revocation = revocations.check(&name).err()?;
    Some(Reason::ImageRevoked.because(format!(
        "the cluster runs a revoked image: {}",
        revocation.message
    )))
}

/// A result that the NodeImage has or had names the image exactly. Failing that, the cluster is
/// taken to run its version from the NodeImage's stream.
fn running_image(
    csp: Csp,
    node_version: &NodeVersion,
    status: &NodeImageStatus,
    request: &Request,
) -> Option<ImageName> {
    let present = status.resolved.as_deref().map(Resolved::summary);
    let results = [&present, &status.withdrawn, &status.previous];
    for Previous {
        image, reference, ..
    } in results.into_iter().flatten()
    {
        if let Ok(name) = image.parse::<ImageName>()
            && node_version.names_in_any_spelling(csp, &name.tag(), reference)
        {
            return Some(name);
        }
    }
    let stream = tracking::stream(status, &request.wanted)?;
    Some(stream.image(node_version.version().ok()?))
}

/// The version that the cluster runs, if a request for this stream could have led to it.
pub fn version(cluster: &ClusterState, request: &Request, stream: &Stream) -> Option<Version> {
    let version = cluster
        .constellation
        .node_version
        .as_ref()?
        .version()
        .ok()?;
    let may_be_of_the_stream =
        !version.pre.is_empty() || stream.image(version.clone()).is_release();
    if may_be_of_the_stream && is_for_this_cluster(cluster, request) {
        Some(version)
    } else {
        None
    }
}

fn is_for_this_cluster(cluster: &ClusterState, request: &Request) -> bool {
    cluster.facts.target().is_ok_and(|own| {
        own.platform == request.target.platform && own.region == request.target.region
    })
}
