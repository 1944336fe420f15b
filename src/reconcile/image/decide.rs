//! Comes to a verdict on a NodeImage. It never waits for a repository: it takes the latest check,
//! and is run again when there is a new one. So a revoked key takes effect at once, and a dead
//! server holds up nothing else.

use std::time::Instant;

use super::inputs::Inputs;
use super::memory::{Checked, Memory};
use super::minimum_age::{self, Adoption};
use super::stored::{StoredResult, distrusted_ancestor};
use super::verdict::{Outcome, Verdict};
use super::{grace, maintained, status};
use crate::api::{Available, Candidate, Failure, Reason};
use crate::reconcile::checks::CheckResult;
use crate::reconcile::conditions::State;
use crate::reconcile::effects::{Effects, Status, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::Name;
use crate::reconcile::state::{ClusterState, Image};
use crate::reconcile::time::Now;
use crate::reconcile::{timing, watches};
use crate::resolve::request::Wanted;
use crate::resolve::validity::Invalidity;
use crate::resolve::{Candidates, Resolution};

/// A range may pass over many versions at once, and the first few tell the story.
const MOST_PASSED_OVER_EVENTS: usize = 8;

/// Whether the status is brought up to date now, or left as it is.
enum Decision {
    Report(Box<Verdict>),
    WaitUntil(Instant),
    WaitForTheCheck,
}

pub fn reconcile(cluster: &ClusterState, memory: &mut Memory, name: &Name, now: Now) -> Effects {
    let mut effects = Effects::default();
    let Some(image) = cluster.images.in_shard(name) else {
        return effects;
    };

    // Validate the spec, and revalidate the stored result.
    let inputs = Inputs::of(cluster, name, image, now.date);

    // Come to a verdict, from the latest check if the image needs one.
    let decision = match &inputs {
        Err(failure) => {
            memory.stop_checking(name);
            Decision::Report(verdict_without_inputs(cluster, name, image, failure).into())
        }
        Ok(inputs) if grace::is_in_grace_period(cluster, name, inputs, now) => {
            Decision::WaitUntil(now.instant + timing::GRACE_PERIOD_POLL)
        }
        Ok(inputs) if !inputs.need_a_check() => {
            memory.stop_checking(name);
            Decision::Report(verdict_without_a_check(image, inputs).into())
        }
        Ok(inputs) => decide_from_checks(memory, name, image, inputs, &mut effects, now),
    };
    let verdict = match decision {
        Decision::Report(verdict) => verdict,
        Decision::WaitUntil(time) => {
            effects.wake_by(time);
            return effects;
        }
        Decision::WaitForTheCheck => return effects,
    };

    // Derive the whole status, and write it if it differs.
    let inputs = inputs.as_ref().ok();
    let status = status::render(cluster, name, image, inputs, &verdict, now.date);
    if let Some(resolved) = &status.resolved
        && let Some(deadline) = maintained::next_deadline(resolved, now.date)
    {
        effects.wake_by(now.wake_for(deadline));
    }
    if memory.note_if_news(name, &verdict.passed_over) {
        for (version, failure) in verdict.passed_over.iter().take(MOST_PASSED_OVER_EVENTS) {
            let note = format!("v{version} is passed over: {failure}");
            effects
                .events
                .push(Event::warning(Reason::VersionPassedOver, note));
        }
    }
    effects.state = Some(State::of(&status.conditions).0);
    let events = status::events(image, &status, inputs);
    effects.write = StatusWrite::if_needed(image, status, |new| Status::Image(new.into()), events);
    effects
}

/// The spec is wrong, or names something that is missing or cannot be read.
fn verdict_without_inputs(
    cluster: &ClusterState,
    name: &str,
    image: &Image,
    failure: &Failure,
) -> Verdict {
    let outcome = match StoredResult::of(cluster, name, image) {
        StoredResult::Unconfirmed(resolution, doubt) => match distrusted_ancestor(cluster, name) {
            Some(distrust) => Outcome::Failed(distrust),
            None => Outcome::Kept {
                resolution: *resolution,
                failure: Some(doubt.cause),
            },
        },
        StoredResult::Invalid(Invalidity::Revoked(revocation)) => Outcome::Failed(revocation),
        _ => Outcome::Failed(failure.clone()),
    };
    Verdict {
        outcome,
        candidate: image.status.candidate.clone(),
        available: image.status.available.clone(),
        passed_over: Vec::new(),
        handles_the_annotation: true,
    }
}

/// The image is suspended or revoked, or its repository or an ancestor is unusable.
fn verdict_without_a_check(image: &Image, inputs: &Inputs) -> Verdict {
    let outcome = match (&inputs.distrusted_ancestor, inputs.repository.source()) {
        (Some(distrust), _) => Outcome::Failed(distrust.clone()),
        (None, Err(unusable)) => Outcome::of_failure(inputs, unusable),
        (None, Ok(_)) => Outcome::unchecked(
            inputs,
            Reason::Suspended
                .because("spec.suspend is set, and there is no result for what is asked"),
        ),
    };
    Verdict {
        outcome,
        candidate: inputs.candidate.clone(),
        available: stored_upgrades(image, inputs),
        passed_over: Vec::new(),
        handles_the_annotation: !inputs.suspended,
    }
}

/// The upgrades in the status, if they are for the image that the spec names.
fn stored_upgrades(image: &Image, inputs: &Inputs) -> Option<Available> {
    match (&inputs.request.wanted, inputs.stored.valid()) {
        (Wanted::Name(_), Some(_)) => image.status.available.clone(),
        _ => None,
    }
}

/// Adds to `effects` the checks that must be started, and the times at which the next are due.
fn decide_from_checks(
    memory: &mut Memory,
    name: &Name,
    image: &Image,
    inputs: &Inputs,
    effects: &mut Effects,
    now: Now,
) -> Decision {
    let requested_at = memory.reconcile_requested_at(name, image, now);
    let upgrades = memory.poll_upgrades(name, inputs, requested_at, effects, now);
    let available = match upgrades.as_ref().map(|check| &check.outcome) {
        Some(Ok(available)) => available.clone(),
        Some(Err(_)) | None => stored_upgrades(image, inputs),
    };

    // A version that has come of age is adopted only from documents that were fetched after that.
    let mut fetched_after = requested_at;
    match minimum_age::next_adoption(inputs.candidate.as_ref(), inputs.request.minimum_age) {
        Some(of_age) if of_age <= now.date => fetched_after = fetched_after.max(Some(of_age)),
        Some(of_age) => effects.wake_by(now.wake_for(of_age)),
        None => {}
    }

    let verdict = match memory.poll_result(name, inputs, fetched_after, effects, now) {
        Checked::Done(check) => {
            let (outcome, candidate) = adopt(inputs, &check, now);
            Verdict {
                outcome,
                candidate,
                available,
                passed_over: check
                    .outcome
                    .as_ref()
                    .map_or(Vec::new(), |found| found.passed_over.clone()),
                handles_the_annotation: requested_at.is_some_and(|time| check.run.as_of >= time),
            }
        }
        Checked::Waiting { since } => {
            if inputs.stored.valid().is_none() {
                let deadline = first_result_deadline(image, since);
                if now.instant < deadline {
                    return Decision::WaitUntil(deadline);
                }
                // After a restart, the failure in the status says more than "Progressing" would.
                if status::shows_a_failed_check(image) {
                    return Decision::WaitForTheCheck;
                }
            }
            let progressing =
                Reason::Progressing.because("the image is being fetched and verified");
            Verdict {
                outcome: Outcome::unchecked(inputs, progressing),
                candidate: inputs.candidate.clone(),
                available,
                passed_over: Vec::new(),
                handles_the_annotation: false,
            }
        }
    };
    Decision::Report(verdict.into())
}

/// The outcome of a check for this image, and the versions that still wait for their minimum age.
fn adopt(
    inputs: &Inputs,
    check: &CheckResult<Candidates>,
    now: Now,
) -> (Outcome, Option<Candidate>) {
    let failed = |failure| {
        (
            Outcome::of_failure(inputs, failure),
            inputs.candidate.clone(),
        )
    };
    let found = match &check.outcome {
        Ok(found) => found,
        Err(failure) => return failed(failure.clone()),
    };
    let mut adoption = minimum_age::adopt(
        found,
        inputs.request.minimum_age,
        &inputs.bounds,
        inputs.candidate.as_ref(),
        check.run.as_of,
        now.date,
    );
    if adoption.result.is_err() && inputs.may_start_from_the_newest {
        adoption = Adoption {
            result: Ok(found.newest.clone()),
            waiting: None,
        };
    }
    match adoption.result {
        // While a key's removal could go unseen, results may be taken away but none given. The
        // watch's return wakes all.
        Ok(resolution) if is_new(&resolution, inputs) && !inputs.is_watched => {
            failed(watches::not_current())
        }
        Ok(resolution) => (Outcome::Verified(resolution), adoption.waiting),
        Err(failure) => (Outcome::of_failure(inputs, failure), adoption.waiting),
    }
}

fn first_result_deadline(image: &Image, subscribed_at: Instant) -> Instant {
    match image.status.resolved {
        Some(_) => subscribed_at + timing::WITHDRAWAL_TIMEOUT,
        None => subscribed_at + timing::FIRST_CHECK_TIMEOUT,
    }
}

fn is_new(found: &Resolution, inputs: &Inputs) -> bool {
    inputs
        .stored
        .valid()
        .is_none_or(|stored| stored.resolved != found.resolved)
}
