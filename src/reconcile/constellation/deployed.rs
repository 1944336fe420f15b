//! The condition Deployed, which says whether the cluster runs an image and expects its measurements.

use crate::api::{Condition, Failure, Reason, Resolved};
use crate::constellation::cluster::replaces_nodes;
use crate::constellation::registers;
use crate::format::text::listed;
use crate::reconcile::conditions::Conditions;
use crate::reconcile::state::ClusterState;

/// Set only for a result for the cluster's own target, on a cluster that has Constellation's
/// objects.
pub fn set(conditions: &mut Conditions, cluster: &ClusterState, resolved: &Resolved) {
    let (Some(_), Some(join)) = (
        &cluster.constellation.node_version,
        &cluster.constellation.join,
    ) else {
        return;
    };
    let Ok(target) = cluster.facts.target() else {
        return;
    };
    if !resolved
        .target
        .is_for(target.platform, target.region.as_deref())
    {
        return;
    }
    let csp = target.platform.csp;
    let mut set = |status, reason, message: &str| {
        conditions.set(Condition::DEPLOYED, status, reason, message);
    };
    if !is_running(cluster, resolved) {
        // This does not name the other image, or each upgrade would rewrite every NodeImage.
        return set(
            Some(false),
            Reason::NotDeployed,
            "NodeVersion names another image",
        );
    }

    match join
        .registers
        .as_ref()
        .map(|expected| registers::drift(expected, &resolved.measurements))
    {
        Ok(drift) if drift.is_empty() => {
            set(
                Some(true),
                Reason::Deployed,
                "NodeVersion and join-config match this image",
            );
        }
        _ if join.has_step_in_flight() => {
            set(
                Some(false),
                Reason::NotDeployed,
                "a rollout is moving the cluster to another image",
            );
        }
        Ok(drift) => {
            let running = if replaces_nodes(csp) {
                "this image"
            } else {
                "an image of this version"
            };
            let message = format!(
                "the cluster runs {running}, but join-config differs from the signed file in the registers {}",
                listed(drift)
            );
            set(Some(false), Reason::MeasurementDrift, &message);
        }
        Err(failure) => set(None, failure.reason, &failure.message),
    }
}

/// Whether `NodeVersion` names this result.
pub fn is_running(cluster: &ClusterState, resolved: &Resolved) -> bool {
    let (Some(node_version), Some(platform)) = (
        &cluster.constellation.node_version,
        resolved.target.platform(),
    ) else {
        return false;
    };
    node_version.names_in_any_spelling(platform.csp, &resolved.version, &resolved.reference)
}

/// Set also for an image that has no result, since the revocation may be what took it away.
pub fn set_revoked(conditions: &mut Conditions, revoked: &Failure) {
    conditions.set(
        Condition::DEPLOYED,
        Some(false),
        revoked.reason,
        &revoked.message,
    );
}
