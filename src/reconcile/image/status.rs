//! Turns a verdict into a NodeImage's status, and a change of status into events.

use jiff::Timestamp;
use semver::Version;

use super::inputs::Inputs;
use super::stored::StoredResult;
use super::tracking::{self, History};
use super::{maintained, output_written};
use crate::api::{Available, Candidate, Condition, Failure, NodeImageStatus, Reason, Resolved};
use crate::reconcile::conditions::{Conditions, State};
use crate::reconcile::constellation::{deployed, revoked};
use crate::reconcile::event::Event;
use crate::reconcile::state::{ClusterState, Image};
use crate::resolve::Resolution;
use crate::resolve::request::Wanted;
use crate::resolve::validity::Invalidity;

pub enum Outcome {
    Verified(Resolution),
    /// The stored result is valid. The last check failed, or there has been none since.
    Kept {
        resolution: Resolution,
        failure: Option<Failure>,
    },
    Failed(Failure),
}

impl Outcome {
    /// A revocation is the reason for having no result, until the repository has refused every other
    /// version too.
    pub fn without_a_result(inputs: &Inputs, failure: Failure) -> Self {
        let Some(revocation) = &inputs.revocation else {
            return Self::Failed(failure);
        };
        if inputs.names_a_revoked_image() {
            return Self::Failed(revocation.clone());
        }
        let is_undecided = failure.reason.is_transient()
            || matches!(
                failure.reason,
                Reason::Suspended | Reason::InvalidRepository
            );
        if !is_undecided {
            return Self::Failed(failure);
        }
        Self::Failed(Reason::ImageRevoked.because(format!(
            "{}, and no other version replaces it yet: {failure}",
            revocation.message
        )))
    }
}

pub struct Verdict {
    pub outcome: Outcome,
    /// Why the stored result is no longer valid.
    withdrawal: Option<Invalidity>,
    highest_version: Option<String>,
    earlier_versions: Vec<String>,
    /// What `earlier_versions` is made from if the object moves.
    history: Option<History>,
    /// The digest of the spec that a floor holds for, if the object has or may get one.
    floor_scope: Option<String>,
    /// Present if the cluster runs a revoked image.
    revoked_in_cluster: Option<Failure>,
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
            highest_version: old.highest_version.clone(),
            earlier_versions: old.earlier_versions.clone(),
            history: None,
            revoked_in_cluster: None,
            floor_scope: old.highest_version_for.clone(),
            candidate: old.candidate.clone(),
            available: None,
            passed_over: Vec::new(),
            handled_reconcile_request: old.last_handled_reconcile_at.clone(),
        }
    }

    /// The stored result if it is valid, and otherwise "Progressing".
    pub fn before_any_check(cluster: &ClusterState, image: &Image, inputs: &Inputs) -> Self {
        let progressing = Reason::Progressing.because("the image is being fetched and verified");
        let mut verdict = Self::failed(image, progressing.clone());
        verdict.outcome = Outcome::without_a_result(inputs, progressing);
        if verdict.floor_scope != inputs.floor_scope {
            verdict.earlier_versions.clear();
        }
        verdict.floor_scope.clone_from(&inputs.floor_scope);
        verdict.history.clone_from(&inputs.history);
        verdict.highest_version = inputs
            .history
            .as_ref()
            .map(|history| format!("v{}", history.highest()));
        if let Some(node_version) = &cluster.constellation.node_version {
            verdict.revoked_in_cluster = revoked::in_cluster(
                cluster,
                node_version,
                &image.status,
                &inputs.request,
                &inputs.repository.policy,
            );
        }
        // A candidate waits to replace some version. Without one, the newest is taken at once.
        if inputs.bounds.current_version.is_none() {
            verdict.candidate = None;
        }
        match &inputs.stored {
            StoredResult::Absent => {}
            StoredResult::Invalid(cause) => verdict.withdrawal = Some(cause.clone()),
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
    let mut highest_version = verdict.highest_version.clone();
    let mut earlier_versions = verdict.earlier_versions.clone();

    match &verdict.outcome {
        Outcome::Failed(failure) => {
            let mut conditions = Conditions::new(&old.conditions, generation, now, Err(failure));
            if let Some(revoked) = &verdict.revoked_in_cluster {
                deployed::set_revoked(&mut conditions, revoked);
            }
            output_written::set(&mut conditions, cluster, image, None);
            status.conditions = conditions.finish();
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
            match &verdict.revoked_in_cluster {
                Some(revoked) if !deployed::is_running(cluster, resolved) => {
                    deployed::set_revoked(&mut conditions, revoked);
                }
                _ => deployed::set(&mut conditions, cluster, resolved),
            }
            maintained::set(&mut conditions, resolved, basis, now);
            output_written::set(&mut conditions, cluster, image, Some(resolved));
            status.conditions = conditions.finish();

            status.resolved = Some(resolved.clone());
            status.basis = Some(basis.clone());
            status.available.clone_from(&verdict.available);
            if let Some(replaced) = tracking::last_result(old)
                && replaced != resolved.summary()
            {
                status.previous = Some(replaced);
            }
            if let (Some(history), Some(version)) = (&verdict.history, resolution.version())
                && *history.highest() != version
            {
                earlier_versions = history.before(&version);
            }
            if !resolved.version.is_empty() {
                highest_version = Some(resolved.version.clone());
            }
        }
    }

    if highest_version.is_some() && verdict.floor_scope.is_some() {
        status.highest_version = highest_version;
        status.earlier_versions = earlier_versions;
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
    let mut events = events_of_result(image, new, verdict);
    for kind in [
        Condition::DEPLOYED,
        Condition::MAINTAINED,
        Condition::OUTPUT_WRITTEN,
    ] {
        events.extend(new_warning(kind, &image.status, new));
    }
    events
}

fn events_of_result(image: &Image, new: &NodeImageStatus, verdict: &Verdict) -> Vec<Event> {
    let old = &image.status;
    let mut events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    let Some(resolved) = &new.resolved else {
        // Whoever edits the spec expects the old result to go.
        if let (Some(gone), Some(cause)) = (&old.resolved, &verdict.withdrawal)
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
