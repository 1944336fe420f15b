//! Whether the cluster runs a revoked image. `NodeVersion` holds a version and a reference but no
//! stream, so that is told from what a NodeImage knows.

use crate::api::{Failure, NodeImageStatus, Previous, Reason, Resolved};
use crate::constellation::cluster::NodeVersion;
use crate::image::name::ImageName;
use crate::image::target::Csp;
use crate::reconcile::image::tracking;
use crate::reconcile::state::ClusterState;
use crate::resolve::request::Request;
use crate::trust::policy::Policy;

/// Says so if the cluster runs an image that this NodeImage's repository has revoked.
pub fn in_cluster(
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
    let target = cluster.facts.target().ok()?;
    let wanted = &request.target;
    if (wanted.platform, &wanted.region) != (target.platform, &target.region) {
        return None;
    }
    let name = running_image(target.platform.csp, node_version, status, request)?;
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
