//! The checks that NodeImages are waiting on, and the little else that is not kept in their
//! statuses.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use semver::Version;

use super::inputs::Inputs;
use crate::api::{Available, Failure};
use crate::image::name::ImageName;
use crate::reconcile::checks::{CheckOutput, CheckPolicy, CheckResult, Checks, Runs};
use crate::reconcile::effects::{AtSource, Check, CheckKey, Effects, Query};
use crate::reconcile::object::Name;
use crate::reconcile::state::Image;
use crate::reconcile::time::Now;
use crate::reconcile::timing;
use crate::resolve::Candidates;
use crate::resolve::request::Wanted;
use crate::source::Source;

impl CheckOutput for Candidates {
    fn fault(&self) -> Option<&Failure> {
        self.shortfall.as_ref()
    }
}

impl CheckOutput for Option<Available> {}

/// What the checks have to say on an image's request.
pub enum Checked {
    Done(Arc<CheckResult<Candidates>>),
    Waiting { since: Instant },
}

#[derive(Default)]
pub struct Memory {
    pub results: Checks<AtSource<Query>, Candidates>,
    pub upgrades: Checks<AtSource<ImageName>, Option<Available>>,
    pub runs: Runs,
    /// The value of each reconcile request that is being acted on, and when it was first seen.
    reconcile_requests: HashMap<Name, (String, Timestamp)>,
    /// A hash of the passed-over versions that events were last sent for.
    announced: HashMap<Name, u64>,
    /// When each object that is being checked last had a good check, or else subscribed.
    last_good_check: HashMap<Name, Instant>,
}

impl Memory {
    pub fn forget(&mut self, name: &str) {
        self.stop_checking(name);
        self.announced.remove(name);
    }

    pub fn forget_all(&mut self) {
        self.results.clear(&mut self.runs);
        self.upgrades.clear(&mut self.runs);
        self.reconcile_requests.clear();
        self.announced.clear();
        self.last_good_check.clear();
    }

    pub fn oldest_good_check(&self) -> Option<Instant> {
        self.last_good_check.values().min().copied()
    }

    pub(super) fn stop_checking(&mut self, name: &str) {
        self.results.leave(name, &mut self.runs);
        self.upgrades.leave(name, &mut self.runs);
        self.reconcile_requests.remove(name);
        self.last_good_check.remove(name);
    }

    /// When a re-check was asked for that the status has not echoed yet.
    pub(super) fn reconcile_requested_at(
        &mut self,
        name: &Name,
        image: &Image,
        now: Now,
    ) -> Option<Timestamp> {
        let known = self.reconcile_requests.remove(name);
        let value = image.meta.reconcile_request.as_ref()?;
        if image.status.last_handled_reconcile_at.as_ref() == Some(value) {
            return None;
        }
        let first_seen = match known {
            Some((known, first_seen)) if known == *value => first_seen,
            _ => now.date,
        };
        self.reconcile_requests
            .insert(name.clone(), (value.clone(), first_seen));
        Some(first_seen)
    }

    /// Asks for the image's result, and adds to the effects the check or the wake-up that this
    /// takes.
    pub(super) fn poll_result(
        &mut self,
        name: &Name,
        inputs: &Inputs,
        fetched_after: Option<Timestamp>,
        effects: &mut Effects,
        now: Now,
    ) -> Checked {
        let ttl = match &inputs.request.wanted {
            Wanted::Name(_) => timing::CHECK_TTL,
            Wanted::Oci(url) if url.digest.is_some() => timing::CHECK_TTL,
            Wanted::Oci(_) | Wanted::Track { .. } => timing::MOVING_CHECK_TTL,
        };
        let retry_refusal_soon = inputs.stored.valid().is_some();
        let policy = CheckPolicy {
            interval: inputs.request.interval,
            ttl,
            fetched_after,
            retry_refusal_soon,
        };
        let polled = self.results.poll(
            name,
            at_source(
                inputs,
                Query {
                    request: inputs.request.clone(),
                    bounds: inputs.bounds.clone(),
                },
            ),
            &policy,
            &mut self.runs,
            now,
        );
        if let Some((key, run)) = polled.start {
            effects.checks.push(Check {
                repository: inputs.repository.clone(),
                key: CheckKey::Result(key),
                run,
            });
        }
        if let Some(due) = polled.due {
            effects.wake_by(due);
        }

        let last_good_check = self
            .last_good_check
            .entry(name.clone())
            .or_insert(polled.subscribed_at);
        let Some(result) = polled.result else {
            return Checked::Waiting {
                since: polled.subscribed_at,
            };
        };
        if result.is_good() {
            *last_good_check = result.finished;
        }
        Checked::Done(result)
    }

    /// The same for the upgrades on offer to a pinned image. They are asked for apart, so that they
    /// never delay its result.
    pub(super) fn poll_upgrades(
        &mut self,
        name: &Name,
        inputs: &Inputs,
        fetched_after: Option<Timestamp>,
        effects: &mut Effects,
        now: Now,
    ) -> Option<Arc<CheckResult<Option<Available>>>> {
        let Wanted::Name(image) = &inputs.request.wanted else {
            self.upgrades.leave(name, &mut self.runs);
            return None;
        };
        let interval = inputs.request.interval;
        let policy = CheckPolicy {
            interval,
            ttl: timing::CHECK_TTL,
            fetched_after,
            retry_refusal_soon: false,
        };
        let polled = self.upgrades.poll(
            name,
            at_source(inputs, image.clone()),
            &policy,
            &mut self.runs,
            now,
        );
        if let Some((key, mut run)) = polled.start {
            run.freshness = run.freshness.advisory();
            run.freshness_to_fail = run.freshness_to_fail.advisory();
            effects.checks.push(Check {
                repository: inputs.repository.clone(),
                key: CheckKey::Upgrades(key),
                run,
            });
        }
        if let Some(due) = polled.due {
            effects.wake_by(due);
        }
        polled.result
    }

    /// Remembers these passed-over versions, and returns whether they are others than the last.
    pub(super) fn note_if_news(&mut self, name: &Name, passed_over: &[(Version, Failure)]) -> bool {
        if passed_over.is_empty() {
            return false;
        }
        let mut hasher = DefaultHasher::new();
        for (version, failure) in passed_over {
            (version, failure.reason).hash(&mut hasher);
        }
        self.announced.insert(name.clone(), hasher.finish()) != Some(hasher.finish())
    }
}

fn at_source<T>(inputs: &Inputs, subject: T) -> AtSource<T> {
    AtSource {
        source_id: inputs.repository.source().ok().map(Source::id),
        subject,
    }
}
