//! Turns a verdict into a NodeImage's status, and a change of status into events.

use jiff::Timestamp;
use semver::Version;

use super::{Asked, inform};
use crate::api::{Available, Candidate, Condition, Failure, NodeImageStatus, Previous, Reason, Resolved};
use crate::controller::events::Event;
use crate::controller::world::{Image, World};
use crate::reconcile::conditions::{Conditions, State};
use crate::resolve::Resolution;
use crate::resolve::request::Wanted;

pub enum Outcome {
    Verified(Resolution),
    /// The old result stands, and the last check failed or there has been none since.
    Kept(Resolution, Option<Failure>),
    Failed(Failure),
}

pub struct Verdict {
    pub outcome: Outcome,
    /// Why the old result no longer stands.
    pub withdrawal: Option<String>,
    /// The version that the object may not go below.
    pub floor: Option<String>,
    /// The digest of the spec that a floor holds for, if the object has or may get one.
    pub floor_scope: Option<String>,
    pub candidate: Option<Candidate>,
    pub available: Option<Available>,
    pub passed_over: Vec<(Version, Failure)>,
    pub handled: Option<String>,
}

impl Verdict {
    /// What is known before any check has answered.
    pub fn carried_over(image: &Image, asked: Option<&Asked>) -> Self {
        let old = &image.status;
        let (floor, floor_scope) = match asked {
            Some(asked) => (asked.request.floor.as_ref().map(|floor| format!("v{floor}")), asked.floor_scope.clone()),
            // A missing repository must not make a tracked object forget how far it had come.
            None => (old.highest_version.clone(), old.highest_version_for.clone()),
        };
        let still_waits = asked.is_none_or(|asked| asked.request.present().is_some());
        let pinned_as_before =
            asked.is_some_and(|asked| matches!((&asked.request.wanted, &asked.held), (Wanted::Name(_), Some(Ok(_)))));
        Self {
            outcome: Outcome::Failed(Reason::Progressing.because("the image is being fetched and verified")),
            withdrawal: asked.and_then(|asked| asked.held.clone()?.err()),
            floor,
            floor_scope,
            candidate: old.candidate.clone().filter(|_| still_waits),
            available: old.available.clone().filter(|_| pinned_as_before),
            passed_over: Vec::new(),
            handled: old.last_handled_reconcile_at.clone(),
        }
    }
}

/// Whether the status already tells of a check of this generation, as it does after a restart.
pub fn shows_a_failed_check(image: &Image) -> bool {
    use Reason::{
        InvalidRepository, InvalidSpec, ParentCycle, ParentNotReady, RepositoryNotFound, TargetUnknown, UnknownIntent,
    };
    let told_offline =
        [InvalidRepository, InvalidSpec, ParentCycle, ParentNotReady, RepositoryNotFound, TargetUnknown, UnknownIntent];
    let failed = State::of(&image.status.conditions).0.reason().is_some_and(|reason| !told_offline.contains(&reason));
    failed && image.status.resolved.is_none() && image.status.observed_generation == image.meta.generation
}

fn describe(resolved: &Resolved) -> String {
    let (title, intent) = (resolved.title(), &resolved.trust.intent);
    match (&resolved.trust.signer, resolved.trust.deprecated_key) {
        (None, _) => format!("{title} is unsigned, which the intent {intent} allows"),
        (Some(_), false) => format!("{title} is verified, with the intent {intent}"),
        (Some(signer), true) => {
            format!("{title} is verified, with the intent {intent}, but by the deprecated key {signer}")
        }
    }
}

/// The result that the next one would replace.
pub fn last(status: &NodeImageStatus) -> Option<Previous> {
    status.resolved.as_deref().map(Resolved::summary).or_else(|| status.withdrawn.clone())
}

pub fn render(world: &World, image: &Image, verdict: &Verdict, now: Timestamp) -> NodeImageStatus {
    let (old, generation) = (&image.status, image.meta.generation);
    let mut status = NodeImageStatus {
        observed_generation: generation,
        previous: old.previous.clone(),
        candidate: verdict.candidate.clone(),
        last_handled_reconcile_at: verdict.handled.clone(),
        ..NodeImageStatus::default()
    };
    let mut highest = verdict.floor.clone();
    match &verdict.outcome {
        Outcome::Failed(failure) => {
            status.conditions = Conditions::new(&old.conditions, generation, now, Err(failure)).finish();
            status.withdrawn = last(old);
        }
        Outcome::Verified(Resolution { resolved, basis }) | Outcome::Kept(Resolution { resolved, basis }, _) => {
            let mut conditions =
                Conditions::new(&old.conditions, generation, now, Ok((Reason::Verified, &describe(resolved))));
            match &verdict.outcome {
                Outcome::Kept(_, Some(failure)) => {
                    conditions.set(Condition::FRESH, Some(false), failure.reason, &failure.message);
                }
                Outcome::Kept(_, None) => conditions.keep(Condition::FRESH),
                _ => conditions.set(
                    Condition::FRESH,
                    Some(true),
                    Reason::Verified,
                    "the last check confirmed the result",
                ),
            }
            inform::deployed(&mut conditions, world, resolved);
            inform::maintained(&mut conditions, resolved, basis, now);
            status.conditions = conditions.finish();
            status.previous = last(old).filter(|last| *last != resolved.summary()).or(status.previous);
            (status.resolved, status.basis) = (Some(resolved.clone()), Some(basis.clone()));
            status.available.clone_from(&verdict.available);
            highest = Some(resolved.version.clone()).filter(|version| !version.is_empty()).or(highest);
        }
    }
    (status.highest_version, status.highest_version_for) = highest.zip(verdict.floor_scope.clone()).unzip();
    status
}

pub fn events(image: &Image, new: &NodeImageStatus, verdict: &Verdict) -> Vec<Event> {
    let old = &image.status;
    let mut events = Vec::from_iter(Event::of_transition(&old.conditions, &new.conditions));
    let Some(resolved) = &new.resolved else {
        let unasked = old.resolved.as_ref().filter(|_| old.observed_generation == image.meta.generation);
        let withdrawn = unasked.zip(verdict.withdrawal.as_ref());
        events.extend(withdrawn.map(|(gone, why)| {
            Event::warning(Reason::ResultWithdrawn, format!("{} no longer stands: {why}", gone.title()))
        }));
        return events;
    };
    match last(old) {
        Some(last) if last != resolved.summary() => {
            let note =
                format!("{} ({}) replaces {} ({})", resolved.image, resolved.reference, last.image, last.reference);
            events.push(Event::normal(Reason::ResultChanged, note));
        }
        Some(_) if old.resolved.is_none() && events.is_empty() => {
            events.push(Event::normal(Reason::Verified, describe(resolved)));
        }
        _ => {}
    }
    if resolved.trust.deprecated_key && !old.resolved.as_ref().is_some_and(|old| old.trust.deprecated_key) {
        events.push(Event::warning(Reason::DeprecatedKey, describe(resolved)));
    }
    for kind in [Condition::DEPLOYED, Condition::MAINTAINED] {
        let (before, after) = (Condition::find(&old.conditions, kind), Condition::find(&new.conditions, kind));
        let news = after.filter(|after| !after.is_true() && before.is_none_or(|before| before.reason != after.reason));
        let reason =
            news.and_then(|news| Reason::from_word(&news.reason)).filter(|reason| *reason != Reason::NotDeployed);
        events.extend(reason.zip(news).map(|(reason, news)| Event::warning(reason, &news.message)));
    }
    events
}
