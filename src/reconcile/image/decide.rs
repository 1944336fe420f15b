//! Comes to a verdict on a NodeImage. It never waits for a repository: it takes the latest answer,
//! and is run again when there is a new one. So a revoked key takes effect at once, and a dead
//! server holds up nothing else.

use std::time::Instant;

use super::inputs::Inputs;
use super::memory::{Checked, Memory};
use super::status::{self, Outcome, Verdict};
use super::{grace, inform, tracking};
use crate::api::{Failure, Reason};
use crate::reconcile::checks::Answer;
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

pub fn reconcile(cluster: &ClusterState, memory: &mut Memory, name: &Name, now: Now) -> Effects {
    let mut effects = Effects::default();
    let Some(image) = cluster.images.mine(name) else {
        return effects;
    };

    let verdict = match Inputs::of(cluster, name, image) {
        Err(failure) => {
            memory.stop_checking(name);
            Some(verdict_without_inputs(image, failure))
        }
        Ok(inputs) if grace::is_in_grace_period(cluster, name, &inputs, now) => {
            effects.wake_by(now.instant + timing::GRACE_PERIOD_POLL);
            None
        }
        Ok(inputs) if inputs.suspended || inputs.repository.source().is_err() => {
            memory.stop_checking(name);
            Some(verdict_without_a_check(image, &inputs))
        }
        Ok(inputs) => verdict_from_checks(cluster, memory, name, image, &inputs, &mut effects, now),
    };
    let Some(verdict) = verdict else {
        return effects;
    };

    let status = status::render(cluster, image, &verdict, now.date);
    if let Some(deadline) = status
        .resolved
        .as_ref()
        .and_then(|resolved| inform::next_deadline(resolved, now.date))
    {
        effects.wake_by(now.wake_for(deadline));
    }

    effects.state = Some(State::of(&status.conditions).0);
    if memory.announce(name, &verdict.passed_over) {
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
            over: image.meta.clone(),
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

/// The image is suspended, or its repository is unusable. A result that still stands is kept.
fn verdict_without_a_check(image: &Image, inputs: &Inputs) -> Verdict {
    let mut verdict = Verdict::before_any_answer(image, inputs);
    verdict.outcome = match (inputs.stored.valid(), inputs.repository.source().err()) {
        (Some(resolution), failure) => Outcome::Kept {
            resolution: resolution.clone(),
            failure,
        },
        (None, Some(failure)) => Outcome::Failed(failure),
        (None, None) => Outcome::Failed(
            Reason::Suspended
                .because("spec.suspend is set, and there is no result for what is asked"),
        ),
    };
    if !inputs.suspended {
        verdict.handle_reconcile_request(image);
    }
    verdict
}

/// `None` while it is better to wait for a check than to write.
fn verdict_from_checks(
    cluster: &ClusterState,
    memory: &mut Memory,
    name: &Name,
    image: &Image,
    inputs: &Inputs,
    effects: &mut Effects,
    now: Now,
) -> Option<Verdict> {
    let mut verdict = Verdict::before_any_answer(image, inputs);
    let requested_at = memory.reconcile_requested_at(name, image, now);

    if let Some(answer) = memory.poll_upgrades(name, inputs, requested_at, effects, now)
        && let Ok(available) = &answer.outcome
    {
        verdict.available.clone_from(available);
    }

    // A version that has come of age is adopted only from documents that were fetched after that.
    let mut fetched_after = requested_at;
    match tracking::next_adoption(verdict.candidate.as_ref(), inputs.request.minimum_age) {
        Some(of_age) if of_age <= now.date => fetched_after = fetched_after.max(Some(of_age)),
        Some(of_age) => effects.wake_by(now.wake_for(of_age)),
        None => {}
    }

    match memory.poll_result(name, inputs, fetched_after, effects, now) {
        Checked::Answered(answer) => {
            if requested_at.is_some_and(|requested_at| answer.run.as_of >= requested_at) {
                verdict.handle_reconcile_request(image);
            }
            take_answer(cluster, &mut verdict, inputs, &answer, now);
            Some(verdict)
        }
        Checked::Waiting { .. } if inputs.stored.valid().is_some() => Some(verdict),
        Checked::Waiting { since } => {
            let deadline = first_answer_deadline(image, since);
            if now.instant < deadline {
                effects.wake_by(deadline);
                return None;
            }
            // After a restart, the failure in the status says more than "Progressing" would.
            if status::shows_a_failed_check(image) {
                return None;
            }
            Some(verdict)
        }
    }
}

fn first_answer_deadline(image: &Image, asking_since: Instant) -> Instant {
    match image.status.resolved {
        Some(_) => asking_since + timing::WITHDRAWAL_TIMEOUT,
        None => asking_since + timing::FIRST_CHECK_TIMEOUT,
    }
}

/// A failed check takes no result away.
fn take_answer(
    cluster: &ClusterState,
    verdict: &mut Verdict,
    inputs: &Inputs,
    answer: &Answer<Candidates>,
    now: Now,
) {
    let waiting = verdict.candidate.clone();
    let mut found = match &answer.outcome {
        Ok(candidates) => {
            verdict.passed_over.clone_from(&candidates.passed_over);
            tracking::adopt(
                candidates,
                &inputs.request,
                &mut verdict.candidate,
                answer.run.as_of,
                now.date,
            )
        }
        Err(failure) => Err(failure.clone()),
    };

    // While a key's removal could go unseen, results may be taken away but none given. The watch's
    // return wakes all.
    if found
        .as_ref()
        .is_ok_and(|resolution| is_new(resolution, inputs))
        && !cluster.watches.required_are_current()
    {
        verdict.candidate = waiting;
        found = Err(watches::not_current());
    }

    verdict.outcome = match (found, inputs.stored.valid()) {
        (Ok(resolution), _) => Outcome::Verified(resolution),
        (Err(failure), Some(resolution)) => Outcome::Kept {
            resolution: resolution.clone(),
            failure: Some(failure),
        },
        (Err(failure), None) => Outcome::Failed(failure),
    };
}

fn is_new(found: &Resolution, inputs: &Inputs) -> bool {
    inputs
        .stored
        .valid()
        .is_none_or(|stored| stored.resolved != found.resolved)
}
