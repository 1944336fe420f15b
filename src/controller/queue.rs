//! Which objects are due for a pass. Each is in the queue at most once, and has one pass at a time.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::reconcile::object::Name;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Image(Name),
    Repository(Name),
    Rollout,
}

impl Key {
    pub fn name(&self) -> &str {
        match self {
            Self::Image(name) | Self::Repository(name) => name,
            Self::Rollout => super::rollout::NAME,
        }
    }
}

/// The wait before try number `failures + 1`.
pub fn backoff(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest)
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    line: VecDeque<Key>,
    /// Keys in the line, or to join it when their running pass ends.
    wanted: HashSet<Key>,
    running: HashMap<Key, Instant>,
    timers: BTreeSet<(Instant, Key)>,
    timer_of: HashMap<Key, Instant>,
    failures: HashMap<Key, u32>,
}

impl State {
    fn add(&mut self, key: Key) {
        if self.wanted.insert(key.clone()) && !self.running.contains_key(&key) {
            self.line_up(key);
        }
    }

    /// A rollout that must undo a step, or a repository's status, does not wait behind thousands of images.
    fn line_up(&mut self, key: Key) {
        if matches!(key, Key::Image(_)) { self.line.push_back(key) } else { self.line.push_front(key) }
    }

    fn set_timer(&mut self, key: &Key, at: Option<Instant>) {
        if let Some(old) = self.timer_of.remove(key) {
            self.timers.remove(&(old, key.clone()));
        }
        if let Some(at) = at {
            self.timer_of.insert(key.clone(), at);
            self.timers.insert((at, key.clone()));
        }
    }

    /// A key that is due, else when the next one will be.
    fn take(&mut self, now: Instant) -> Result<Key, Option<Instant>> {
        while let Some((_, key)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            self.set_timer(&key, None);
            self.add(key);
        }
        let key = self.line.pop_front().ok_or(self.timers.first().map(|(at, _)| *at))?;
        self.wanted.remove(&key);
        self.set_timer(&key, None);
        self.running.insert(key.clone(), now);
        Ok(key)
    }
}

/// A pass in progress. It ends when this is dropped.
pub struct Running {
    pub key: Key,
    queue: Arc<Queue>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.queue.change(|state| {
            state.running.remove(&self.key);
            if state.wanted.contains(&self.key) {
                state.line_up(self.key.clone());
            }
        });
    }
}

impl Queue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_one();
    }

    pub fn add(&self, keys: impl IntoIterator<Item = Key>) {
        self.change(|state| keys.into_iter().for_each(|key| state.add(key)));
    }

    pub fn add_at(&self, key: &Key, at: Option<Instant>) {
        self.change(|state| state.set_timer(key, at));
    }

    /// Drops all that is kept of a deleted object, so that a standby replica does not collect names for ever.
    pub fn forget(&self, key: &Key) {
        self.change(|state| {
            state.set_timer(key, None);
            state.failures.remove(key);
            if state.wanted.remove(key) {
                state.line.retain(|waiting| waiting != key);
            }
        });
    }

    pub fn succeeded(&self, key: &Key) {
        self.state().failures.remove(key);
    }

    pub fn retry(&self, key: &Key) {
        self.change(|state| {
            let failures = state.failures.entry(key.clone()).or_default();
            *failures += 1;
            let wait = backoff(Duration::from_millis(250), *failures, Duration::from_secs(15));
            state.set_timer(key, Some(Instant::now() + wait.mul_f32(0.75 + fastrand::f32() / 2.0)));
        });
    }

    /// How long the oldest pass has been running.
    pub fn longest_pass(&self) -> Duration {
        self.state().running.values().map(Instant::elapsed).max().unwrap_or_default()
    }

    pub async fn next(self: &Arc<Self>) -> Running {
        loop {
            let taken = self.state().take(Instant::now());
            match taken {
                Ok(key) => return Running { key, queue: self.clone() },
                Err(Some(at)) => drop(tokio::time::timeout_at(at.into(), self.changed.notified()).await),
                Err(None) => self.changed.notified().await,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_key_added_during_its_pass_runs_once_more_afterwards() {
        let (queue, key) = (Arc::new(Queue::default()), Key::Image("a".into()));
        queue.add([key.clone(), key.clone()]);
        let running = queue.next().await;
        queue.add([key.clone(), key.clone()]);
        assert_eq!(queue.state().take(Instant::now()), Err(None));
        drop(running);
        assert_eq!(queue.next().await.key, key);
        assert_eq!(queue.state().take(Instant::now()), Err(None));
    }

    #[test]
    fn a_key_has_one_timer() {
        let (mut state, now, hour) = (State::default(), Instant::now(), Duration::from_hours(1));
        state.set_timer(&Key::Rollout, Some(now));
        state.set_timer(&Key::Rollout, Some(now + hour));
        assert_eq!(state.take(now), Err(Some(now + hour)));
        assert_eq!(state.take(now + hour), Ok(Key::Rollout));
    }
}
