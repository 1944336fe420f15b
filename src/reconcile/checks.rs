//! Runs each distinct question once for all the objects that ask it, and decides when to run it
//! again.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::object::Name;
use super::time::Now;
use super::timing::{self, Backoff};
use crate::api::Failure;
use crate::source::Freshness;

/// What one object needs of an answer.
pub struct Need {
    pub interval: Duration,
    /// How old a good answer may be when the object first asks.
    pub shelf_life: Duration,
    /// The answer must be from documents fetched after this, whatever is cached.
    pub fetched_after: Option<Timestamp>,
    /// Whether a refusal is retried as soon as an outage is.
    pub retry_refusal_soon: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct RunId(u64);

/// The terms of one run.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub id: RunId,
    /// No document that it uses was fetched before this.
    pub as_of: Timestamp,
    pub freshness: Freshness,
    /// A failure counts only on documents as fresh as this, since cached ones may be from both
    /// sides of a change.
    pub freshness_to_fail: Freshness,
}

/// Numbers the runs, and collects those whose answers nobody waits for any more.
#[derive(Default)]
pub struct Runs {
    started: u64,
    abandoned: Vec<RunId>,
}

impl Runs {
    pub fn take_abandoned(&mut self) -> Vec<RunId> {
        std::mem::take(&mut self.abandoned)
    }

    fn start(&mut self, max_age: Duration, urgent: bool, now: Now) -> Run {
        self.started += 1;
        let within = |max_age| Freshness::within(max_age, now.instant).urgent(urgent);
        Run {
            id: RunId(self.started),
            as_of: now.date.checked_sub(max_age).unwrap_or(Timestamp::MIN),
            freshness: within(max_age),
            freshness_to_fail: within(max_age.min(timing::SHELF_LIFE_OF_FAILURE)),
        }
    }

    fn abandon(&mut self, run: Option<Run>) {
        self.abandoned.extend(run.map(|run| run.id));
    }
}

/// What a check finds.
pub trait Finding {
    /// A fault that the finding holds, for which the check is retried as if it had failed.
    fn fault(&self) -> Option<&Failure> {
        None
    }
}

/// How a run ended.
pub struct Answer<A> {
    pub outcome: Result<A, Failure>,
    pub run: Run,
    pub finished: Instant,
    /// Between 0 and 1. It keeps objects that were created together from being checked together for
    /// ever.
    pub jitter: f32,
}

impl<A: Finding> Answer<A> {
    fn failure(&self) -> Option<&Failure> {
        match &self.outcome {
            Ok(finding) => finding.fault(),
            Err(failure) => Some(failure),
        }
    }

    pub fn is_good(&self) -> bool {
        self.failure().is_none()
    }

    fn is_recent_for(&self, asking_since: Instant, shelf_life: Duration) -> bool {
        let shelf_life = if self.is_good() {
            shelf_life
        } else {
            timing::SHELF_LIFE_OF_FAILURE
        };
        asking_since.saturating_duration_since(self.finished) <= shelf_life
    }

    /// How long after this answer the next run is due.
    fn pause(&self, need: &Need, failures: u32) -> Duration {
        let spread = 0.9 + self.jitter / 5.0;
        let Some(failure) = self.failure() else {
            return need.interval.mul_f32(spread);
        };
        let is_likely_to_pass = need.retry_refusal_soon || failure.reason.is_transient();
        let retry = if is_likely_to_pass {
            timing::OUTAGE_RETRY
        } else {
            timing::REFUSAL_RETRY
        };
        let retry = Backoff {
            longest: retry.longest.min(need.interval),
            ..retry
        };
        retry
            .after(failures)
            .mul_f32(spread)
            .max(failure.retry_after.unwrap_or_default())
    }
}

enum NextRun {
    NotYet,
    Scheduled,
    /// It takes nothing from the cache.
    Urgent,
}

/// `due` is absent if there is no answer to go by.
fn next_run<A>(
    need: &Need,
    answer: Option<&Answer<A>>,
    running: Option<&Run>,
    due: Option<Instant>,
    now: Now,
) -> NextRun {
    if let Some(fetched_after) = need.fetched_after {
        let is_fresh_enough = |run: &Run| run.as_of >= fetched_after;
        let is_answered = answer.is_some_and(|answer| is_fresh_enough(&answer.run));
        // An urgent run overtakes an ordinary one, but not another urgent one. Otherwise many
        // objects that ask for a re-check in turn would never get an answer.
        let is_worth_waiting_for =
            running.is_some_and(|run| is_fresh_enough(run) || run.freshness.urgent);
        if !is_answered && !is_worth_waiting_for {
            return NextRun::Urgent;
        }
    }
    if running.is_some() || due.is_some_and(|due| now.instant < due) {
        return NextRun::NotYet;
    }
    NextRun::Scheduled
}

/// A question that some object asks.
struct Entry<A> {
    askers: BTreeSet<Name>,
    answer: Option<Arc<Answer<A>>>,
    /// How many answers in a row were failures.
    failures: u32,
    running: Option<Run>,
}

/// What an object learns by asking.
pub struct Polled<Q, A> {
    pub answer: Option<Arc<Answer<A>>>,
    pub asking_since: Instant,
    /// A run that must be started now.
    pub start: Option<(Arc<Q>, Run)>,
    /// When to ask again. Absent while a run is under way, whose end wakes every asker.
    pub due: Option<Instant>,
}

/// A question lives as long as some object asks it.
pub struct Checks<Q, A> {
    entries: HashMap<Arc<Q>, Entry<A>>,
    /// Each object's question, and since when it has been asking that.
    asking: HashMap<Name, (Arc<Q>, Instant)>,
}

impl<Q, A> Default for Checks<Q, A> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            asking: HashMap::new(),
        }
    }
}

impl<Q: Eq + Hash, A: Finding> Checks<Q, A> {
    pub fn poll(
        &mut self,
        name: &Name,
        question: Q,
        need: &Need,
        runs: &mut Runs,
        now: Now,
    ) -> Polled<Q, A> {
        let (question, asking_since) = self.join(name, question, runs, now);
        let entry = self
            .entries
            .entry(question.clone())
            .or_insert_with(|| Entry {
                askers: BTreeSet::new(),
                answer: None,
                failures: 0,
                running: None,
            });
        entry.askers.insert(name.clone());

        let shelf_life = need.shelf_life.min(need.interval / 2);
        let answer = entry
            .answer
            .clone()
            .filter(|answer| answer.is_recent_for(asking_since, shelf_life));
        let pause = answer
            .as_ref()
            .map(|answer| answer.pause(need, entry.failures));
        let due = answer
            .as_ref()
            .zip(pause)
            .map(|(answer, pause)| answer.finished + pause);

        let run = match next_run(need, answer.as_deref(), entry.running.as_ref(), due, now) {
            NextRun::NotYet => None,
            // Documents that others fetched in the second half of the pause are recent enough.
            NextRun::Scheduled => {
                Some(runs.start(pause.map_or(shelf_life, |pause| pause / 2), false, now))
            }
            NextRun::Urgent => Some(runs.start(Duration::ZERO, true, now)),
        };
        if let Some(run) = run {
            runs.abandon(entry.running.replace(run));
        }
        Polled {
            answer,
            asking_since,
            start: run.map(|run| (question, run)),
            due: if entry.running.is_some() { None } else { due },
        }
    }

    fn join(&mut self, name: &Name, question: Q, runs: &mut Runs, now: Now) -> (Arc<Q>, Instant) {
        if let Some((asked, since)) = self.asking.get(name)
            && **asked == question
        {
            return (asked.clone(), *since);
        }
        self.leave(name, runs);
        let shared = match self.entries.get_key_value(&question) {
            Some((shared, _)) => shared.clone(),
            None => Arc::new(question),
        };
        self.asking
            .insert(name.clone(), (shared.clone(), now.instant));
        (shared, now.instant)
    }

    pub fn leave(&mut self, name: &str, runs: &mut Runs) {
        let Some((question, _)) = self.asking.remove(name) else {
            return;
        };
        let Some(entry) = self.entries.get_mut(&question) else {
            return;
        };
        entry.askers.remove(name);
        if entry.askers.is_empty() {
            runs.abandon(entry.running);
            self.entries.remove(&question);
        }
    }

    pub fn clear(&mut self, runs: &mut Runs) {
        for (_, entry) in self.entries.drain() {
            runs.abandon(entry.running);
        }
        self.asking.clear();
    }

    /// Records an answer, unless its run was abandoned, and returns who asked.
    pub fn finish(&mut self, question: &Q, answer: Answer<A>) -> Vec<Name> {
        let Some(entry) = self.entries.get_mut(question) else {
            return Vec::new();
        };
        if entry.running.map(|run| run.id) != Some(answer.run.id) {
            return Vec::new();
        }
        entry.running = None;
        entry.failures = if answer.is_good() {
            0
        } else {
            entry.failures.saturating_add(1)
        };
        entry.answer = Some(Arc::new(answer));
        entry.askers.iter().cloned().collect()
    }
}
