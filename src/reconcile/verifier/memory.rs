//! What the operator remembers of its verifiers beside their statuses.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem::{Discriminant, discriminant};
use std::time::Instant;

use super::change::{Change, Outcome, Purpose, Write};
use super::fight::Fight;
use super::grace::GracePeriods;
use super::objects::StoredVerifier;
use super::record::Record;
use super::spec::Location;
use crate::api::{Failure, Reason};
use crate::format::text::listed;
use crate::reconcile::checks::Runs;
use crate::reconcile::event::Event;
use crate::reconcile::object::{Name, is_at_least};
use crate::reconcile::pool::memory::{Findings, Searches};
use crate::reconcile::time::Now;
use crate::reconcile::timing;

/// A change that was tried and not made.
pub struct Retry {
    purpose: Discriminant<Purpose>,
    failures: u32,
    not_before: Instant,
    /// Absent if it was only overtaken.
    pub fault: Option<Failure>,
}

impl Retry {
    /// A failure of one purpose holds up no other, and so no revocation.
    pub fn not_before(&self, purpose: &Purpose) -> Option<Instant> {
        (self.purpose == discriminant(purpose)).then_some(self.not_before)
    }
}

pub struct LastWrite {
    pub time: Instant,
    /// The version of the ConfigMap that it replaced.
    overwritten: String,
}

/// A change that waits for others to come with it.
pub struct Pending {
    pub record: Record,
    pub since: Instant,
    pub changed_at: Instant,
}

/// What holds for one reference value.
#[derive(Default)]
pub struct ValueMemory {
    location: Option<Location>,
    pub record: Option<Record>,
    pub last_write: Option<LastWrite>,
    pub retry: Option<Retry>,
    pub pending: Option<Pending>,
    pub grace_periods: GracePeriods,
}

impl ValueMemory {
    /// When a record may be written. Each write restarts Trustee, so one waits a little for the changes that come with it.
    pub fn end_of_folding(&mut self, next: Record, is_more_coming: bool, now: Instant) -> Instant {
        let pending = match self.pending.take() {
            Some(pending) if pending.record == next => pending,
            earlier => Pending {
                record: next,
                since: earlier.map_or(now, |earlier| earlier.since),
                changed_at: now,
            },
        };
        let latest = pending.since + timing::LONGEST_FOLD;
        let quiet = if is_more_coming {
            latest
        } else {
            pending.changed_at + timing::FOLD_QUIET_TIME
        };
        self.pending = Some(pending);

        let ends = self.grace_periods.ends().map(|(_, end)| end);
        let last_removal = ends.filter(|end| *end <= latest).max();
        quiet.max(last_removal.unwrap_or(quiet)).min(latest)
    }

    /// Whether the watch has yet to bring the last write.
    pub fn is_ahead_of(&self, resource_version: &str, now: Now) -> bool {
        self.last_write.as_ref().is_some_and(|write| {
            is_at_least(&write.overwritten, resource_version)
                && now.since(write.time) < timing::WATCH_DURATION + timing::WATCH_OVERRUN
        })
    }
}

#[derive(Default)]
pub struct VerifierMemory {
    pub value: ValueMemory,
    pub fight: Fight,
    /// What searches have found for each pool that is being joined.
    pub findings: BTreeMap<String, Findings>,
    pub last_survey: Option<Instant>,
    generation: i64,
    /// The value of the last reconcile request that was acted on.
    pub handled_request: Option<String>,
}

impl VerifierMemory {
    fn restored_from(verifier: &StoredVerifier) -> Self {
        let status = &verifier.status;
        Self {
            fight: Fight {
                repairs: status.repairs.clone(),
                ..Fight::default()
            },
            generation: status.observed_generation,
            handled_request: status.last_handled_reconcile_at.clone(),
            ..Self::default()
        }
    }

    /// An edit or a reconcile request lets a verifier that has stopped try again.
    fn heed(&mut self, verifier: &StoredVerifier) {
        let meta = &verifier.meta;
        let is_requested =
            meta.reconcile_request.is_some() && meta.reconcile_request != self.handled_request;
        if is_requested {
            self.handled_request.clone_from(&meta.reconcile_request);
        }
        if is_requested || meta.generation != self.generation {
            self.generation = meta.generation;
            self.fight = Fight::default();
            self.value.retry = None;
        }
        let location = verifier.known_spec().map(Location::of);
        if location != self.value.location {
            self.value = ValueMemory {
                location,
                ..ValueMemory::default()
            };
        }
    }

    fn note(&mut self, write: Write, now: Now) {
        self.fight.note(&write, now.date);
        self.value.record = Some(write.record);
        self.value.last_write = Some(LastWrite {
            time: now.instant,
            overwritten: write.overwritten,
        });
        self.value.pending = None;
        self.value.retry = None;
    }

    fn retry_later(&mut self, change: &Change, fault: Option<Failure>, now: Now) {
        let purpose = discriminant(&change.purpose);
        let earlier = self
            .value
            .retry
            .take()
            .filter(|retry| retry.purpose == purpose);
        let failures = earlier.map_or(1, |retry| retry.failures.saturating_add(1));
        let not_before = now.instant + timing::RECONCILE_RETRY.after(failures);
        self.value.retry = Some(Retry {
            purpose,
            failures,
            not_before,
            fault,
        });
    }
}

#[derive(Default)]
pub struct Memory(HashMap<Name, VerifierMemory>);

impl Memory {
    pub(super) fn of(&mut self, name: &Name, verifier: &StoredVerifier) -> &mut VerifierMemory {
        let memory = self
            .0
            .entry(name.clone())
            .or_insert_with(|| VerifierMemory::restored_from(verifier));
        memory.heed(verifier);
        memory
    }

    pub fn forget(&mut self, name: &str, searches: &mut Searches, runs: &mut Runs) {
        for findings in self
            .0
            .remove(name)
            .iter()
            .flat_map(|verifier| verifier.findings.values())
        {
            findings.leave(searches, runs);
        }
    }

    /// Records how a change ended, and returns the events that this is worth.
    pub fn changed(
        &mut self,
        name: &str,
        change: &Change,
        outcome: Outcome,
        now: Now,
    ) -> Vec<Event> {
        let Some(memory) = self
            .0
            .get_mut(name)
            .filter(|memory| memory.value.location.as_ref() == Some(&change.location))
        else {
            return Vec::new();
        };
        let mut events = Vec::new();
        match outcome {
            Outcome::Written(write) => {
                events = events_of(&write);
                memory.note(*write, now);
            }
            Outcome::Rival(rival) => {
                memory.fight.rival = Some(rival);
                memory.value.retry = None;
            }
            Outcome::Overtaken => memory.retry_later(change, None, now),
            Outcome::Failed(fault) => memory.retry_later(change, Some(fault), now),
        }
        events
    }
}

fn events_of(write: &Write) -> Vec<Event> {
    let mut events = Vec::new();
    for (set, cause) in &write.withdrawn {
        let note = format!(
            "machines that run {} are no longer admitted: {}",
            set.signed.title(),
            cause.message
        );
        events.push(Event::warning(cause.reason, note));
    }
    let titles: BTreeSet<_> = write
        .record
        .sets
        .iter()
        .map(|set| set.measured.signed.title())
        .collect();
    let allowed = if titles.is_empty() {
        "no image".into()
    } else {
        listed(titles)
    };
    let verb = if write.is_a_repair {
        "repaired"
    } else {
        "written"
    };
    events.push(Event::normal(
        Reason::Written,
        format!(
            "revision {} is {verb}, and allows {allowed}",
            write.record.revision
        ),
    ));
    events
}
