//! The two conditions that only inform: Deployed and Maintained.

use jiff::Timestamp;

use crate::api::{Basis, Condition, Failure, Reason, Resolved};
use crate::constellation::cluster::replaces_nodes;
use crate::constellation::registers;
use crate::format::text::{listed, printable};
use crate::image::metadata::{Deadline, Lapse, Properties};
use crate::reconcile::conditions::Conditions;
use crate::reconcile::state::ClusterState;

/// Set only for a result for the cluster's own target, on a cluster that has Constellation's
/// objects.
pub fn deployed(conditions: &mut Conditions, cluster: &ClusterState, resolved: &Resolved) {
    let (Some(_), Some(join)) = (&cluster.node_version, &cluster.join) else {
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
    let (Some(node_version), Some(platform)) = (&cluster.node_version, resolved.target.platform())
    else {
        return false;
    };
    node_version.names_in_any_spelling(platform.csp, &resolved.version, &resolved.reference)
}

/// Set also for an image that has no result, since the revocation may be what took it away.
pub fn deployed_is_revoked(conditions: &mut Conditions, revoked: &Failure) {
    conditions.set(
        Condition::DEPLOYED,
        Some(false),
        revoked.reason,
        &revoked.message,
    );
}

/// Each dated promise of an image with the reason for its lapse, the gravest first.
pub fn deadlines(resolved: &Resolved) -> Vec<(Reason, Deadline)> {
    let reason = |lapse| match lapse {
        Lapse::ReferenceExpired => Reason::ReferenceExpired,
        Lapse::EndOfLife => Reason::EndOfLife,
        Lapse::ReplacementOverdue => Reason::ReplacementOverdue,
    };
    let properties = Properties {
        values: resolved.metadata.clone(),
        ..Properties::default()
    };
    properties
        .deadlines()
        .into_iter()
        .map(|deadline| (reason(deadline.lapse), deadline))
        .collect()
}

pub fn next_deadline(resolved: &Resolved, now: Timestamp) -> Option<Timestamp> {
    deadlines(resolved)
        .into_iter()
        .map(|(_, deadline)| deadline.at)
        .filter(|at| *at > now)
        .min()
}

/// Set only for an image that has metadata.
pub fn maintained(conditions: &mut Conditions, resolved: &Resolved, basis: &Basis, now: Timestamp) {
    if resolved.metadata.is_empty() && basis.metadata_problems.is_none() {
        return;
    }
    let lapsed = deadlines(resolved)
        .into_iter()
        .find(|(_, deadline)| deadline.at <= now);
    let (status, reason, message) = match (lapsed, &basis.metadata_problems) {
        (Some((reason, Deadline { at, cause, .. })), problems) => {
            let also = problems
                .as_ref()
                .map(|problems| format!("; besides, {problems}"))
                .unwrap_or_default();
            (Some(false), reason, format!("since {at}: {cause}{also}"))
        }
        (None, Some(problems)) => (None, Reason::InvalidMetadata, problems.clone()),
        (None, None) => {
            let until = next_deadline(resolved, now)
                .map_or("with no end date".into(), |at| format!("until {at}"));
            (
                Some(true),
                Reason::WithinPolicy,
                format!("the image's update policy holds {until}"),
            )
        }
    };
    conditions.set(
        Condition::MAINTAINED,
        status,
        reason,
        &printable(&message, 4096),
    );
}
