//! Turns a verdict into a NodeImage's status, and a change of status into events.

use jiff::Timestamp;
use semver::Version;

use super::inputs::{Inputs, StoredResult};
use super::{inform, tracking};
use crate::api::{Available, Candidate, Condition, Failure, NodeImageStatus, Reason, Resolved};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::event::Event;
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::Resolution;
use crate::resolve::request::Wanted;
use crate::resolve::standing::Withdrawal;

pub enum Outcome {
    Verified(Resolution),
    /// The stored result stands. The last check failed, or there has been none since.
    Kept {
        resolution: Resolution,
        failure: Option<Failure>,
    },
    Failed(Failure),
}

pub struct Verdict {
    pub outcome: Outcome,
    /// Why the stored result no longer stands.
    withdrawal: Option<Withdrawal>,
    /// The version that the object may not go below.
    floor: Option<String>,
    /// The digest of the spec that a floor holds for, if the object has or may get one.
    floor_scope: Option<String>,
    pub candidate: Option<Candidate>,
    pub available: Option<Available>,
    pub passed_over: Vec<(Version, Failure)>,
    handled_reconcile_request: Option<String>,
}

impl Verdict {
    /// A failure that keeps the rest. A missing repository must not make a tracked object forget
    /// how far it had come.
    pub fn failed(image: &Image, failure: Failure) -> Self {
        let old = &image.status;
        Self {
            outcome: Outcome::Failed(failure),
            withdrawal: None,
            floor: old.highest_version.clone(),
            floor_scope: old.highest_version_for.clone(),
            candidate: old.candidate.clone(),
            available: None,
            passed_over: Vec::new(),
            handled_reconcile_request: old.last_handled_reconcile_at.clone(),
        }
    }

    /// The stored result if it stands, and otherwise "Progressing".
    pub fn before_any_answer(image: &Image, inputs: &Inputs) -> Self {
        let mut verdict = Self::failed(
            image,
            Reason::Progressing.because("the image is being fetched and verified"),
        );
        verdict.floor = inputs
            .request
            .floor
            .as_ref()
            .map(|floor| format!("v{floor}"));
        verdict.floor_scope.clone_from(&inputs.floor_scope);
        // A candidate waits to replace some version. Without one, the newest is taken at once.
        if inputs.request.current_version.is_none() {
            verdict.candidate = None;
        }
        match &inputs.stored {
            StoredResult::Absent => {}
            StoredResult::Withdrawn { cause } => verdict.withdrawal = Some(cause.clone()),
            StoredResult::Valid(resolution) => {
                verdict.outcome = Outcome::Kept {
                    resolution: Resolution::clone(resolution),
                    failure: None,
                };
                if matches!(inputs.request.wanted, Wanted::Name(_)) {
                    verdict.available.clone_from(&image.status.available);
                }
            }
        }
        verdict
    }

    pub fn handle_reconcile_request(&mut self, image: &Image) {
        if image.meta.reconcile_request.is_some() {
            self.handled_reconcile_request
                .clone_from(&image.meta.reconcile_request);
        }
    }
}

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

pub fn render(
    cluster: &ClusterState,
    image: &Image,
    verdict: &Verdict,
    now: Timestamp,
) -> NodeImageStatus {
    let old = &image.status;
    let generation = image.meta.generation;
    let mut status = NodeImageStatus {
        observed_generation: generation,
        previous: old.previous.clone(),
        candidate: verdict.candidate.clone(),
        last_handled_reconcile_at: verdict.handled_reconcile_request.clone(),
        ..NodeImageStatus::default()
    };
    let mut highest_version = verdict.floor.clone();

    match &verdict.outcome {
        Outcome::Failed(failure) => {
            status.conditions =
                Conditions::new(&old.conditions, generation, now, Err(failure)).finish();
            status.withdrawn = tracking::last_result(old);
        }
        Outcome::Verified(resolution) | Outcome::Kept { resolution, .. } => {
            let Resolution { resolved, basis } = resolution;
            let mut conditions = Conditions::new(
                &old.conditions,
                generation,
                now,
                Ok((Reason::Verified, &describe(resolved))),
            );
            set_fresh(&mut conditions, &verdict.outcome);
            inform::deployed(&mut conditions, cluster, resolved);
            inform::maintained(&mut conditions, resolved, basis, now);
            status.conditions = conditions.finish();

            status.resolved = Some(resolved.clone());
            status.basis = Some(basis.clone());
            status.available.clone_from(&verdict.available);
            if let Some(replaced) = tracking::last_result(old)
                && replaced != resolved.summary()
            {
                status.previous = Some(replaced);
            }
            if !resolved.version.is_empty() {
                highest_version = Some(resolved.version.clone());
            }
        }
    }

    if highest_version.is_some() && verdict.floor_scope.is_some() {
        status.highest_version = highest_version;
        status.highest_version_for.clone_from(&verdict.floor_scope);
    }
    status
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

pub fn events(image: &Image, new: &NodeImageStatus, verdict: &Verdict) -> Vec<Event> {
    let old = &image.status;
    let mut events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    let Some(resolved) = &new.resolved else {
        // Whoever edits the spec expects the old result to go.
        if let (Some(gone), Some(cause)) = (&old.resolved, &verdict.withdrawal)
            && old.observed_generation == image.meta.generation
        {
            events.push(Event::warning(
                Reason::ResultWithdrawn,
                format!("{} no longer stands: {cause}", gone.title()),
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
    for kind in [Condition::DEPLOYED, Condition::MAINTAINED] {
        events.extend(new_warning(kind, old, new));
    }
    events
}

/// A warning if a condition that only informs has a new reason not to be True. Not being deployed
/// is ordinary.
fn new_warning(kind: &str, old: &NodeImageStatus, new: &NodeImageStatus) -> Option<Event> {
    let condition = Condition::find(&new.conditions, kind)?;
    let reason = Reason::from_word(&condition.reason)?;
    let is_news =
        Condition::find(&old.conditions, kind).is_none_or(|old| old.reason != condition.reason);
    if condition.is_true() || reason == Reason::NotDeployed || !is_news {
        return None;
    }
    Some(Event::warning(reason, &condition.message))
}
