//! Comes to a verdict on a NodeImage. It never waits for a repository: it takes the latest answer,
//! and is run again when there is a new one. So a revoked key takes effect at once, and a dead
//! server holds up nothing else.

use std::time::Instant;

use super::inputs::Inputs;
use super::memory::{Checked, Memory};
use super::status::{self, Outcome, Verdict};
use super::{grace, maintained, minimum_age};
use crate::api::{Failure, Reason};
use crate::reconcile::checks::CheckResult;
use crate::reconcile::conditions::State;
use crate::reconcile::effects::{Effects, Status, StatusWrite};
use crate::reconcile::event::Event;
use crate::reconcile::object::Name;
use crate::reconcile::state::{ClusterState, Image};
use crate::reconcile::time::Now;
use crate::reconcile::{timing, watches};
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

    let decision = match Inputs::of(cluster, name, image, now.date) {
        Err(failure) => {
            memory.stop_checking(name);
            Decision::Report(verdict_without_inputs(image, failure).into())
        }
        Ok(inputs) if grace::is_in_grace_period(cluster, name, &inputs, now) => {
            Decision::WaitUntil(now.instant + timing::GRACE_PERIOD_POLL)
        }
        Ok(inputs)
            if inputs.suspended
                || inputs.repository.source().is_err()
                || inputs.names_a_revoked_image() =>
        {
            memory.stop_checking(name);
            Decision::Report(verdict_without_a_check(cluster, image, &inputs).into())
        }
        Ok(inputs) => decide_from_checks(cluster, memory, name, image, &inputs, &mut effects, now),
    };
    let verdict = match decision {
        Decision::Report(verdict) => verdict,
        Decision::WaitUntil(time) => {
            effects.wake_by(time);
            return effects;
        }
        Decision::WaitForTheCheck => return effects,
    };

    let status = status::render(cluster, image, &verdict, now.date);
    if let Some(deadline) = status
        .resolved
        .as_ref()
        .and_then(|resolved| maintained::next_deadline(resolved, now.date))
    {
        effects.wake_by(now.wake_for(deadline));
    }

    effects.state = Some(State::of(&status.conditions).0);
    if memory.note_if_news(name, &verdict.passed_over) {
        for (version, failure) in verdict.passed_over.iter().take(MOST_PASSED_OVER_EVENTS) {
            effects.events.push(Event::warning(
                Reason::VersionPassedOver,
                format!("v{version} is passed over: {failure}"),
            ));
        }
    }
    if status != image.status {
        let events = status::events(image, &status, &verdict);
        effects.write = Some(StatusWrite {
            precondition: image.meta.clone(),
            status: Status::Image(status.into()),
            events,
        });
    }
    effects
}

/// The spec is wrong, or names something that is missing.
fn verdict_without_inputs(image: &Image, failure: Failure) -> Verdict {
    let mut verdict = Verdict::failed(image, failure);
    verdict.handle_reconcile_request(image);
    verdict
}

/// The image is suspended or revoked, or its repository is unusable. A result that is still valid is
/// kept.
fn verdict_without_a_check(cluster: &ClusterState, image: &Image, inputs: &Inputs) -> Verdict {
    let mut verdict = Verdict::before_any_check(cluster, image, inputs);
    verdict.outcome = match (inputs.stored.valid(), inputs.repository.source().err()) {
        (Some(resolution), failure) => Outcome::Kept {
            resolution: resolution.clone(),
            failure,
        },
        (None, Some(failure)) => Outcome::without_a_result(inputs, failure),
        (None, None) => Outcome::without_a_result(
            inputs,
            Reason::Suspended
                .because("spec.suspend is set, and there is no result for what is asked"),
        ),
    };
    if !inputs.suspended {
        verdict.handle_reconcile_request(image);
    }
    verdict
}

/// Adds to `effects` the checks that must be started, and the times at which the next are due.
fn decide_from_checks(
    cluster: &ClusterState,
    memory: &mut Memory,
    name: &Name,
    image: &Image,
    inputs: &Inputs,
    effects: &mut Effects,
    now: Now,
) -> Decision {
    let mut verdict = Verdict::before_any_check(cluster, image, inputs);
    let requested_at = memory.reconcile_requested_at(name, image, now);

    if let Some(result) = memory.poll_upgrades(name, inputs, requested_at, effects, now)
        && let Ok(available) = &result.outcome
    {
        verdict.available.clone_from(available);
    }

    // A version that has come of age is adopted only from documents that were fetched after that.
    let mut fetched_after = requested_at;
    match minimum_age::next_adoption(verdict.candidate.as_ref(), inputs.request.minimum_age) {
        Some(of_age) if of_age <= now.date => fetched_after = fetched_after.max(Some(of_age)),
        Some(of_age) => effects.wake_by(now.wake_for(of_age)),
        None => {}
    }

    match memory.poll_result(name, inputs, fetched_after, effects, now) {
        Checked::Done(result) => {
            if requested_at.is_some_and(|requested_at| result.run.as_of >= requested_at) {
                verdict.handle_reconcile_request(image);
            }
            take_result(cluster, &mut verdict, inputs, &result, now);
            Decision::Report(verdict.into())
        }
        Checked::Waiting { .. } if inputs.stored.valid().is_some() => {
            Decision::Report(verdict.into())
        }
        Checked::Waiting { since } => {
            let deadline = first_result_deadline(image, since);
            if now.instant < deadline {
                return Decision::WaitUntil(deadline);
            }
            // After a restart, the failure in the status says more than "Progressing" would.
            if status::shows_a_failed_check(image) {
                return Decision::WaitForTheCheck;
            }
            Decision::Report(verdict.into())
        }
    }
}

fn first_result_deadline(image: &Image, subscribed_at: Instant) -> Instant {
    match image.status.resolved {
        Some(_) => subscribed_at + timing::WITHDRAWAL_TIMEOUT,
        None => subscribed_at + timing::FIRST_CHECK_TIMEOUT,
    }
}

/// A failed check takes no result away.
fn take_result(
    cluster: &ClusterState,
    verdict: &mut Verdict,
    inputs: &Inputs,
    result: &CheckResult<Candidates>,
    now: Now,
) {
    let found = match &result.outcome {
        Ok(candidates) => {
            verdict.passed_over.clone_from(&candidates.passed_over);
            let were_waiting = verdict.candidate.as_ref();
            let adoption = minimum_age::adopt(
                candidates,
                inputs.request.minimum_age,
                &inputs.bounds,
                were_waiting,
                result.run.as_of,
                now.date,
            );
            let is_new = adoption
                .result
                .as_ref()
                .is_ok_and(|resolution| is_new(resolution, inputs));
            // While a key's removal could go unseen, results may be taken away but none given. The
            // watch's return wakes all.
            if is_new && !cluster.watches.required_are_current() {
                Err(watches::not_current())
            } else {
                verdict.candidate = adoption.waiting;
                adoption.result
            }
        }
        Err(failure) => Err(failure.clone()),
    };

    verdict.outcome = match (found, inputs.stored.valid()) {
        (Ok(resolution), _) => Outcome::Verified(resolution),
        (Err(failure), Some(resolution)) => Outcome::Kept {
            resolution: resolution.clone(),
            failure: Some(failure),
        },
        (Err(failure), None) => Outcome::without_a_result(inputs, failure),
    };
}

fn is_new(found: &Resolution, inputs: &Inputs) -> bool {
    inputs
        .stored
        .valid()
        .is_none_or(|stored| stored.resolved != found.resolved)
}
