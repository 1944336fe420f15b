//! Turns a verdict into a NodeImage's status, and a change of status into events.

use jiff::Timestamp;

use super::inputs::Inputs;
use super::stored::StoredResult;
use super::tracking::{self, Floor};
use super::verdict::{Outcome, Verdict};
use super::{maintained, output_written};
use crate::api::{Condition, NodeImageStatus, Reason, Resolved};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::constellation::deployed;
use crate::reconcile::event::Event;
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::Resolution;

/// Whether the status already tells of a check of this generation, as it does after a restart.
pub fn shows_a_failed_check(image: &Image) -> bool {
    if image.status.resolved.is_some() || image.status.observed_generation != image.meta.generation
    {
        return false;
    }
    let (state, _) = State::of(&image.status.conditions);
    state
        .reason()
        .is_some_and(|reason| !is_known_without_a_check(reason))
}

/// The cause of such a failure is gone if the image is being checked now.
fn is_known_without_a_check(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::ClusterUnavailable
            | Reason::ImageRevoked
            | Reason::InvalidRepository
            | Reason::InvalidSpec
            | Reason::ParentCycle
            | Reason::ParentNotReady
            | Reason::RepositoryNotFound
            | Reason::TargetUnknown
            | Reason::UnknownIntent
    )
}

fn describe(resolved: &Resolved) -> String {
    let title = resolved.title();
    let intent = &resolved.trust.intent;
    match &resolved.trust.signer {
        None => format!("{title} is unsigned, which the intent {intent} allows"),
        Some(signer) if resolved.trust.deprecated_key => {
            format!(
                "{title} is verified, with the intent {intent}, but by the deprecated key {signer}"
            )
        }
        Some(_) => format!("{title} is verified, with the intent {intent}"),
    }
}

/// The whole status. `inputs` is absent if the spec, or something that it names, cannot be used.
pub fn render(
    cluster: &ClusterState,
    name: &str,
    image: &Image,
    inputs: Option<&Inputs>,
    verdict: &Verdict,
    now: Timestamp,
) -> NodeImageStatus {
    let old = &image.status;
    let resolution = verdict.outcome.resolution();
    let floor = match inputs {
        None => Floor::carried_over(old),
        Some(inputs) => Floor::next(
            old,
            inputs.floor_scope.as_deref(),
            inputs.history.as_ref(),
            resolution.and_then(Resolution::version).as_ref(),
        ),
    };
    let last_result = tracking::last_result(old);
    let previous = match (resolution, &last_result) {
        (Some(new), Some(last)) if *last != new.resolved.summary() => Some(last.clone()),
        _ => old.previous.clone(),
    };
    let last_handled_reconcile_at = match &image.meta.reconcile_request {
        Some(request) if verdict.handles_the_annotation => Some(request.clone()),
        _ => old.last_handled_reconcile_at.clone(),
    };

    NodeImageStatus {
        observed_generation: image.meta.generation,
        conditions: conditions(cluster, name, image, inputs, &verdict.outcome, now),
        resolved: resolution.map(|resolution| resolution.resolved.clone()),
        previous,
        // One that could not be read was not taken away but lost, and its output waits for a verdict.
        withdrawn: if resolution.is_none() && !image.has_an_unreadable_result() {
            last_result
        } else {
            None
        },
        basis: resolution.map(|resolution| resolution.basis.clone()),
        highest_version: floor.highest_version,
        earlier_versions: floor.earlier_versions,
        highest_version_for: floor.scope,
        candidate: verdict.candidate.clone(),
        available: resolution.and(verdict.available.clone()),
        last_handled_reconcile_at,
    }
}

fn conditions(
    cluster: &ClusterState,
    name: &str,
    image: &Image,
    inputs: Option<&Inputs>,
    outcome: &Outcome,
    now: Timestamp,
) -> Vec<Condition> {
    let description;
    let ready = match outcome {
        Outcome::Verified(resolution) | Outcome::Kept { resolution, .. } => {
            description = describe(&resolution.resolved);
            Ok((Reason::Verified, description.as_str()))
        }
        Outcome::Failed(failure) => Err(failure),
    };
    let resolution = outcome.resolution();
    let resolved = resolution.map(|resolution| &resolution.resolved);

    let mut conditions =
        Conditions::new(&image.status.conditions, image.meta.generation, now, ready);
    set_fresh(&mut conditions, outcome);
    deployed::set(
        &mut conditions,
        cluster,
        &image.status,
        inputs,
        resolved.map(AsRef::as_ref),
    );
    if let Some(Resolution { resolved, basis }) = resolution {
        maintained::set(&mut conditions, resolved, basis, now);
    }
    output_written::set(&mut conditions, cluster, name, image, resolved);
    conditions.finish()
}

fn set_fresh(conditions: &mut Conditions, outcome: &Outcome) {
    match outcome {
        Outcome::Verified(_) => {
            conditions.set(
                Condition::FRESH,
                Some(true),
                Reason::Verified,
                "the last check confirmed the result",
            );
        }
        Outcome::Kept {
            failure: Some(failure),
            ..
        } => {
            conditions.set(
                Condition::FRESH,
                Some(false),
                failure.reason,
                &failure.message,
            );
        }
        Outcome::Kept { failure: None, .. } => conditions.keep(Condition::FRESH),
        Outcome::Failed(_) => {}
    }
}

pub fn events(image: &Image, new: &NodeImageStatus, inputs: Option<&Inputs>) -> Vec<Event> {
    let mut events = events_of_result(image, new, inputs);
    for kind in [
        Condition::DEPLOYED,
        Condition::MAINTAINED,
        Condition::OUTPUT_WRITTEN,
    ] {
        events.extend(new_warning(kind, &image.status, new));
    }
    events
}

fn events_of_result(image: &Image, new: &NodeImageStatus, inputs: Option<&Inputs>) -> Vec<Event> {
    let old = &image.status;
    let mut events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    let Some(resolved) = &new.resolved else {
        // Whoever edits the spec expects the old result to go.
        if let Some(gone) = &old.resolved
            && let Some(StoredResult::Invalid(cause)) = inputs.map(|inputs| &inputs.stored)
            && old.observed_generation == image.meta.generation
        {
            events.push(Event::warning(
                Reason::ResultWithdrawn,
                format!("{} is no longer valid: {cause}", gone.title()),
            ));
        }
        return events;
    };

    if let Some(last) = tracking::last_result(old) {
        if last != resolved.summary() {
            let note = format!(
                "{} ({}) replaces {} ({})",
                resolved.image, resolved.reference, last.image, last.reference
            );
            events.push(Event::normal(Reason::ResultChanged, note));
        } else if old.resolved.is_none() && events.is_empty() {
            events.push(Event::normal(Reason::Verified, describe(resolved)));
        }
    }
    let was_deprecated = old
        .resolved
        .as_ref()
        .is_some_and(|old| old.trust.deprecated_key);
    if resolved.trust.deprecated_key && !was_deprecated {
        events.push(Event::warning(Reason::DeprecatedKey, describe(resolved)));
    }
    events
}

/// A warning if a condition that only informs has a new reason not to be True. Not being deployed
/// is ordinary, and so is an output that waits for its image.
fn new_warning(kind: &str, old: &NodeImageStatus, new: &NodeImageStatus) -> Option<Event> {
    let condition = Condition::find(&new.conditions, kind)?;
    let reason = Reason::from_word(&condition.reason)?;
    let is_news =
        Condition::find(&old.conditions, kind).is_none_or(|old| old.reason != condition.reason);
    let is_ordinary = matches!(
        reason,
        Reason::NotDeployed | Reason::ImageNotReady | Reason::Progressing
    );
    if condition.is_true() || is_ordinary || !is_news {
        return None;
    }
    Some(Event::warning(reason, &condition.message))
}
