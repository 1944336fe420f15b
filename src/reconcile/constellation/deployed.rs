//! The condition Deployed, which says whether the cluster runs an image and expects its measurements.

use super::running;
use crate::api::{Condition, NodeImageStatus, Reason, Resolved};
use crate::constellation::cluster::replaces_nodes;
use crate::constellation::registers;
use crate::format::text::listed;
use crate::reconcile::conditions::Conditions;
use crate::reconcile::image::inputs::Inputs;
use crate::reconcile::state::ClusterState;
use crate::reconcile::watch::Watch;

/// `old` is the image's status so far, and `resolved` the result in the new one.
pub fn set(
    conditions: &mut Conditions,
    cluster: &ClusterState,
    old: &NodeImageStatus,
    inputs: Option<&Inputs>,
    resolved: Option<&Resolved>,
) {
    let sources = running::WATCHES.into_iter().chain([Watch::JOIN_CONFIG]);
    if cluster.watches.check_listed(sources).is_err() {
        if old.resolved.as_deref() == resolved {
            conditions.keep(Condition::DEPLOYED);
        }
        return;
    }

    // This is said also of an image that has no result, since the revocation may have taken it away.
    if let (Some(inputs), Some(node_version)) = (inputs, &cluster.constellation.node_version)
        && let Some(revoked) = running::revocation(
            cluster,
            node_version,
            old,
            &inputs.request,
            &inputs.repository.policy,
        )
        && !resolved.is_some_and(|resolved| is_running(cluster, resolved))
    {
        conditions.set(
            Condition::DEPLOYED,
            Some(false),
            revoked.reason,
            &revoked.message,
        );
    } else if let Some(resolved) = resolved {
        set_for_result(conditions, cluster, resolved);
    }
}

/// Set only for a result for the cluster's own target, on a cluster that has Constellation's
/// objects.
fn set_for_result(conditions: &mut Conditions, cluster: &ClusterState, resolved: &Resolved) {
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
fn is_running(cluster: &ClusterState, resolved: &Resolved) -> bool {
    let (Some(node_version), Some(platform)) = (
        &cluster.constellation.node_version,
        resolved.target.platform(),
    ) else {
        return false;
    };
    node_version.names_in_any_spelling(platform.csp, &resolved.version, &resolved.reference)
}
