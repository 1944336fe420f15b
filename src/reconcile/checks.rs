//! Runs each distinct check once for all the objects that subscribe to it, and decides when to run
//! it again.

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

/// How often one object wants a check, and how recent its result must be.
pub struct CheckPolicy {
    pub interval: Duration,
    /// How old a good result may be when the object subscribes.
    pub ttl: Duration,
    /// The result must be from documents fetched after this, whatever is cached.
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

/// Numbers the runs, and collects those whose results nobody waits for any more.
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
            freshness_to_fail: within(max_age.min(timing::FAILED_CHECK_TTL)),
        }
    }

    fn abandon(&mut self, run: Option<Run>) {
        self.abandoned.extend(run.map(|run| run.id));
    }
}

/// What a check finds.
pub trait CheckOutput {
    /// A fault that the output holds, for which the check is retried as if it had failed.
    fn fault(&self) -> Option<&Failure> {
        None
    }
}

/// How a run ended.
pub struct CheckResult<T> {
    pub outcome: Result<T, Failure>,
    pub run: Run,
    pub finished: Instant,
    /// Between 0 and 1. It keeps objects that were created together from being checked together for
    /// ever.
    pub jitter: f32,
}

impl<T: CheckOutput> CheckResult<T> {
    fn failure(&self) -> Option<&Failure> {
        match &self.outcome {
            Ok(output) => output.fault(),
            Err(failure) => Some(failure),
        }
    }

    pub fn is_good(&self) -> bool {
        self.failure().is_none()
    }

    fn is_recent_for(&self, subscribed_at: Instant, ttl: Duration) -> bool {
        let ttl = if self.is_good() {
            ttl
        } else {
            timing::FAILED_CHECK_TTL
        };
        subscribed_at.saturating_duration_since(self.finished) <= ttl
    }

    /// How long after this result the next run is due.
    fn pause(&self, policy: &CheckPolicy, failures: u32) -> Duration {
        let spread = 0.9 + self.jitter / 5.0;
        let Some(failure) = self.failure() else {
            return policy.interval.mul_f32(spread);
        };
        let is_likely_to_pass = policy.retry_refusal_soon || failure.reason.is_transient();
        let retry = if is_likely_to_pass {
            timing::OUTAGE_RETRY
        } else {
            timing::REFUSAL_RETRY
        };
        let retry = Backoff {
            longest: retry.longest.min(policy.interval),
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

/// `due` is absent if there is no result to go by.
fn next_run<T>(
    policy: &CheckPolicy,
    result: Option<&CheckResult<T>>,
    running: Option<&Run>,
    due: Option<Instant>,
    now: Now,
) -> NextRun {
    if let Some(fetched_after) = policy.fetched_after {
        let is_fresh_enough = |run: &Run| run.as_of >= fetched_after;
        let is_answered = result.is_some_and(|result| is_fresh_enough(&result.run));
        // An urgent run overtakes an ordinary one, but not another urgent one. Otherwise many
        // objects that ask for a re-check in turn would never get a result.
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

/// A check that some object subscribes to.
struct Entry<T> {
    subscribers: BTreeSet<Name>,
    result: Option<Arc<CheckResult<T>>>,
    /// How many results in a row were failures.
    failures: u32,
    running: Option<Run>,
}

/// What an object learns by polling its check.
pub struct Polled<K, T> {
    pub result: Option<Arc<CheckResult<T>>>,
    pub subscribed_at: Instant,
    /// A run that must be started now.
    pub start: Option<(Arc<K>, Run)>,
    /// When to poll again. Absent while a run is under way, whose end wakes every subscriber.
    pub due: Option<Instant>,
}

/// The checks by their keys. Each lives as long as some object subscribes to it.
pub struct Checks<K, T> {
    entries: HashMap<Arc<K>, Entry<T>>,
    /// The key of each object's check, and when it subscribed.
    subscriptions: HashMap<Name, (Arc<K>, Instant)>,
}

impl<K, T> Default for Checks<K, T> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            subscriptions: HashMap::new(),
        }
    }
}

impl<K: Eq + Hash, T: CheckOutput> Checks<K, T> {
    pub fn poll(
        &mut self,
        name: &Name,
        key: K,
        policy: &CheckPolicy,
        runs: &mut Runs,
        now: Now,
    ) -> Polled<K, T> {
        let (key, subscribed_at) = self.join(name, key, runs, now);
        let entry = self.entries.entry(key.clone()).or_insert_with(|| Entry {
            subscribers: BTreeSet::new(),
            result: None,
            failures: 0,
            running: None,
        });
        entry.subscribers.insert(name.clone());

        let ttl = policy.ttl.min(policy.interval / 2);
        let result = entry
            .result
            .clone()
            .filter(|result| result.is_recent_for(subscribed_at, ttl));
        let pause = result
            .as_ref()
            .map(|result| result.pause(policy, entry.failures));
        let due = result
            .as_ref()
            .zip(pause)
            .map(|(result, pause)| result.finished + pause);

        let run = match next_run(policy, result.as_deref(), entry.running.as_ref(), due, now) {
            NextRun::NotYet => None,
            // Documents that others fetched in the second half of the pause are recent enough.
            NextRun::Scheduled => {
                Some(runs.start(pause.map_or(ttl, |pause| pause / 2), false, now))
            }
            NextRun::Urgent => Some(runs.start(Duration::ZERO, true, now)),
        };
        if let Some(run) = run {
            runs.abandon(entry.running.replace(run));
        }
        Polled {
            result,
            subscribed_at,
            start: run.map(|run| (key, run)),
            due: if entry.running.is_some() { None } else { due },
        }
    }

    fn join(&mut self, name: &Name, key: K, runs: &mut Runs, now: Now) -> (Arc<K>, Instant) {
        if let Some((subject, since)) = self.subscriptions.get(name)
            && **subject == key
        {
            return (subject.clone(), *since);
        }
        self.leave(name, runs);
        let shared = match self.entries.get_key_value(&key) {
            Some((shared, _)) => shared.clone(),
            None => Arc::new(key),
        };
        self.subscriptions
            .insert(name.clone(), (shared.clone(), now.instant));
        (shared, now.instant)
    }

    pub fn leave(&mut self, name: &str, runs: &mut Runs) {
        let Some((key, _)) = self.subscriptions.remove(name) else {
            return;
        };
        let Some(entry) = self.entries.get_mut(&key) else {
            return;
        };
        entry.subscribers.remove(name);
        if entry.subscribers.is_empty() {
            runs.abandon(entry.running);
            self.entries.remove(&key);
        }
    }

    pub fn clear(&mut self, runs: &mut Runs) {
        for (_, entry) in self.entries.drain() {
            runs.abandon(entry.running);
        }
        self.subscriptions.clear();
    }

    /// Records a result, unless its run was abandoned, and returns the subscribers.
    pub fn finish(&mut self, key: &K, result: CheckResult<T>) -> Vec<Name> {
        let Some(entry) = self.entries.get_mut(key) else {
            return Vec::new();
        };
        if entry.running.map(|run| run.id) != Some(result.run.id) {
            return Vec::new();
        }
        entry.running = None;
        entry.failures = if result.is_good() {
            0
        } else {
            entry.failures.saturating_add(1)
        };
        entry.result = Some(Arc::new(result));
        entry.subscribers.iter().cloned().collect()
    }
}
