//! The condition Maintained, which says whether the promises in an image's metadata still hold.

use jiff::Timestamp;

use crate::api::{Basis, Condition, Reason, Resolved};
use crate::format::text::printable;
use crate::image::metadata::{Deadline, Lapse, Properties};
use crate::reconcile::conditions::Conditions;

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
pub fn set(conditions: &mut Conditions, resolved: &Resolved, basis: &Basis, now: Timestamp) {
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
