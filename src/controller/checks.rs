//! Runs each distinct question once for all the objects that ask it, and decides when to run it again.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::task::AbortHandle;

use super::queue::backoff;
use crate::api::Failure;
use crate::reconcile::object::Name;
use crate::source::Freshness;

/// How old a failure may be for a new asker: whoever mends a repository and then applies expects it to be looked at.
const FAILURE_SHELF_LIFE: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_mins(5);

/// What one object needs of an answer.
pub struct Need {
    pub interval: Duration,
    /// How old a good answer may be when the object first asks.
    pub shelf_life: Duration,
    /// The answer must be from documents fetched after this, whatever is cached.
    pub after: Option<Timestamp>,
    /// Whether a refusal is retried as soon as a passing fault is.
    pub eager: bool,
}

/// The terms of one run.
#[derive(Clone, Copy)]
pub struct Run {
    started: Instant,
    /// No document that it used was fetched before this.
    pub as_of: Timestamp,
    pub freshness: Freshness,
    /// A failure counts only on documents as fresh as this, since cached ones may be from both sides of a change.
    pub to_fail: Freshness,
}

/// What a check finds.
pub trait Finding {
    /// A fault that the finding holds, for which the check is retried as if it had failed.
    fn fault(&self) -> Option<&Failure> {
        None
    }
}

fn failure_in<A: Finding>(outcome: &Result<A, Failure>) -> Option<&Failure> {
    outcome.as_ref().map_or_else(Some, A::fault)
}

pub struct Answer<A> {
    pub outcome: Result<A, Failure>,
    pub run: Run,
    pub finished: Instant,
    failures: u32,
    jitter: f32,
}

impl<A: Finding> Answer<A> {
    pub fn is_good(&self) -> bool {
        failure_in(&self.outcome).is_none()
    }

    fn pause(&self, need: &Need) -> Duration {
        let Some(failure) = failure_in(&self.outcome) else { return need.interval.mul_f32(self.jitter) };
        let first = Duration::from_secs(if need.eager || failure.reason.is_passing() { 1 } else { 30 });
        backoff(first, self.failures, LONGEST_RETRY.min(need.interval))
            .mul_f32(self.jitter)
            .max(failure.retry_after.unwrap_or_default())
    }
}

struct Entry<A> {
    askers: HashSet<Name>,
    answer: Option<Arc<Answer<A>>>,
    running: Option<Task>,
}

struct Task(Run, AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.1.abort();
    }
}

/// What an object learns by asking.
pub struct Polled<A> {
    pub answer: Option<Arc<Answer<A>>>,
    /// Since when it has been asking this question.
    pub since: Instant,
    /// When to ask again. Absent while a run is under way, whose end wakes every asker.
    pub due: Option<Instant>,
}

/// A question lives as long as some object asks it.
pub struct Checks<Q, A> {
    entries: HashMap<Arc<Q>, Entry<A>>,
    asking: HashMap<Name, (Arc<Q>, Instant)>,
}

impl<Q, A> Default for Checks<Q, A> {
    fn default() -> Self {
        Self { entries: HashMap::new(), asking: HashMap::new() }
    }
}

impl<Q: Eq + Hash, A: Finding> Checks<Q, A> {
    /// `start` is called if a run is due. Its task must end by calling [`Checks::finish`].
    pub fn poll(
        &mut self,
        name: &Name,
        question: Q,
        need: &Need,
        now: Instant,
        start: impl FnOnce(Arc<Q>, Run) -> AbortHandle,
    ) -> Polled<A> {
        let (question, since) = self.join(name, question, now);
        let entry = self.entries.entry(question.clone()).or_insert_with(|| Entry {
            askers: HashSet::new(),
            answer: None,
            running: None,
        });
        entry.askers.insert(name.clone());

        let shelf_life = need.shelf_life.min(need.interval / 2);
        let recent = |answer: &Arc<Answer<A>>| {
            since.saturating_duration_since(answer.finished)
                <= if answer.is_good() { shelf_life } else { FAILURE_SHELF_LIFE }
        };
        let answer = entry.answer.clone().filter(recent);
        let due = answer.as_ref().map(|answer| answer.finished + answer.pause(need));
        let too_early = |run: &Run| need.after.is_some_and(|after| run.as_of < after);
        let urgent = need.after.is_some() && answer.as_ref().is_none_or(|answer| too_early(&answer.run));
        // An urgent run overtakes an ordinary one, but not its like: many objects nudged in turn would never get an answer.
        let free = entry.running.as_ref().is_none_or(|Task(run, _)| urgent && too_early(run) && !run.freshness.urgent);

        if free && (urgent || due.is_none_or(|due| due <= now)) {
            let max_age = if urgent {
                Duration::ZERO
            } else {
                answer.as_ref().map_or(shelf_life, |answer| answer.pause(need) / 2)
            };
            let terms = |max_age| Freshness::within(max_age, now).urgent(urgent);
            let as_of = Timestamp::now().checked_sub(max_age).unwrap_or(Timestamp::MIN);
            let run =
                Run { started: now, as_of, freshness: terms(max_age), to_fail: terms(max_age.min(FAILURE_SHELF_LIFE)) };
            entry.running = Some(Task(run, start(question, run)));
        }
        Polled { answer, since, due: due.filter(|_| entry.running.is_none()) }
    }

    fn join(&mut self, name: &Name, question: Q, now: Instant) -> (Arc<Q>, Instant) {
        if let Some(asking) = self.asking.get(name).filter(|(own, _)| **own == question) {
            return asking.clone();
        }
        self.leave(name);
        let shared =
            self.entries.get_key_value(&question).map_or_else(|| Arc::new(question), |(shared, _)| shared.clone());
        self.asking.insert(name.clone(), (shared.clone(), now));
        (shared, now)
    }

    pub fn leave(&mut self, name: &str) {
        if let Some((question, _)) = self.asking.remove(name)
            && self.entries.get_mut(&question).is_some_and(|entry| entry.askers.remove(name) && entry.askers.is_empty())
        {
            self.entries.remove(&question);
        }
    }

    /// Records an outcome, and returns who asked.
    pub fn finish(&mut self, question: &Q, run: Run, outcome: Result<A, Failure>) -> Vec<Name> {
        let current =
            |entry: &&mut Entry<A>| entry.running.as_ref().is_some_and(|Task(own, _)| own.started == run.started);
        let Some(entry) = self.entries.get_mut(question).filter(current) else { return Vec::new() };
        let failures = if failure_in(&outcome).is_none() {
            0
        } else {
            entry.answer.as_ref().map_or(0, |old| old.failures).saturating_add(1)
        };
        entry.answer = Some(Arc::new(Answer {
            outcome,
            run,
            finished: Instant::now(),
            failures,
            jitter: 0.9 + fastrand::f32() / 5.0,
        }));
        entry.running = None;
        entry.askers.iter().cloned().collect()
    }
}
