//! Which objects are due for a reconcile. Each is queued at most once, and has one reconcile at a
//! time.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::Instant;

use super::object::Key;
use super::timing;

/// The objects that a change to the state affects.
#[derive(Default)]
pub struct Affected {
    /// Objects that were deleted or replaced, or that this operator no longer writes to.
    pub gone: Vec<Key>,
    pub due: Vec<Key>,
}

impl Affected {
    pub fn due(keys: impl IntoIterator<Item = Key>) -> Self {
        Self {
            gone: Vec::new(),
            due: keys.into_iter().collect(),
        }
    }

    pub fn add(&mut self, more: Self) {
        self.gone.extend(more.gone);
        self.due.extend(more.due);
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    Due(Key),
    NothingUntil(Instant),
    Nothing,
}

#[derive(Default)]
pub struct Schedule {
    queue: VecDeque<Key>,
    /// Keys in the queue, or to join it when their running reconcile ends.
    wanted: HashSet<Key>,
    running: HashMap<Key, Instant>,
    timers: BTreeSet<(Instant, Key)>,
    timer_of: HashMap<Key, Instant>,
    failures: HashMap<Key, u32>,
}

impl Schedule {
    pub fn add(&mut self, affected: Affected) {
        for key in &affected.gone {
            self.forget(key);
        }
        for key in affected.due {
            self.make_due(key);
        }
    }

    /// Replaces the key's timer.
    pub fn wake_at(&mut self, key: &Key, time: Option<Instant>) {
        if let Some(old) = self.timer_of.remove(key) {
            self.timers.remove(&(old, key.clone()));
        }
        if let Some(time) = time {
            self.timer_of.insert(key.clone(), time);
            self.timers.insert((time, key.clone()));
        }
    }

    #[cfg(test)]
    pub fn timer(&self, key: &Key) -> Option<Instant> {
        self.timer_of.get(key).copied()
    }

    /// Begins the reconcile of a key that is due. It lasts until [`Self::finish`].
    pub fn take(&mut self, now: Instant) -> Next {
        while let Some((time, key)) = self.timers.first().cloned()
            && time <= now
        {
            self.wake_at(&key, None);
            self.make_due(key);
        }
        let Some(key) = self.queue.pop_front() else {
            return self
                .timers
                .first()
                .map_or(Next::Nothing, |(time, _)| Next::NothingUntil(*time));
        };
        self.wanted.remove(&key);
        self.wake_at(&key, None);
        self.running.insert(key.clone(), now);
        Next::Due(key)
    }

    pub fn succeeded(&mut self, key: &Key) {
        self.failures.remove(key);
    }

    /// `jitter` is between 0 and 1. It keeps objects that failed together from trying again
    /// together.
    pub fn failed(&mut self, key: &Key, now: Instant, jitter: f32) {
        let failures = self.failures.entry(key.clone()).or_default();
        *failures = failures.saturating_add(1);
        let wait = timing::RECONCILE_RETRY
            .after(*failures)
            .mul_f32(0.75 + jitter / 2.0);
        self.wake_at(key, Some(now + wait));
    }

    pub fn finish(&mut self, key: &Key) {
        self.running.remove(key);
        if self.wanted.contains(key) {
            self.enqueue(key.clone());
        }
    }

    /// How many objects are due and wait for their turn.
    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    pub fn abandon_waiting(&mut self) {
        self.queue.clear();
        self.wanted.clear();
    }

    /// When the oldest running reconcile began.
    pub fn oldest_start(&self) -> Option<Instant> {
        self.running.values().min().copied()
    }

    fn make_due(&mut self, key: Key) {
        if self.wanted.insert(key.clone()) && !self.running.contains_key(&key) {
            self.enqueue(key);
        }
    }

    /// A rollout that must undo a step, an output that must go, a pool, a verifier or a repository's status
    /// does not wait behind thousands of images.
    fn enqueue(&mut self, key: Key) {
        match key {
            Key::Image(_) => self.queue.push_back(key),
            Key::Repository(_)
            | Key::Rollout
            | Key::Output(_)
            | Key::Pool(_)
            | Key::Verifier(_) => {
                self.queue.push_front(key);
            }
        }
    }

    /// Drops all that is kept of an object, so that a standby replica does not collect names for
    /// ever.
    fn forget(&mut self, key: &Key) {
        self.wake_at(key, None);
        self.failures.remove(key);
        if self.wanted.remove(key) {
            self.queue.retain(|waiting| waiting != key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn image(name: &str) -> Key {
        Key::Image(name.into())
    }

    #[test]
    fn a_key_added_during_its_reconcile_runs_once_more_afterwards() {
        let mut schedule = Schedule::default();
        let now = Instant::now();
        schedule.add(Affected::due([image("a"), image("a")]));
        assert_eq!(schedule.take(now), Next::Due(image("a")));
        schedule.add(Affected::due([image("a"), image("a")]));
        assert_eq!(schedule.take(now), Next::Nothing);
        schedule.finish(&image("a"));
        assert_eq!(schedule.take(now), Next::Due(image("a")));
        schedule.finish(&image("a"));
        assert_eq!(schedule.take(now), Next::Nothing);
    }

    #[test]
    fn a_key_has_one_timer() {
        let mut schedule = Schedule::default();
        let now = Instant::now();
        let later = now + Duration::from_hours(1);
        schedule.wake_at(&Key::Rollout, Some(now));
        schedule.wake_at(&Key::Rollout, Some(later));
        assert_eq!(schedule.take(now), Next::NothingUntil(later));
        assert_eq!(schedule.take(later), Next::Due(Key::Rollout));
    }

    #[test]
    fn the_rollout_goes_before_images() {
        let mut schedule = Schedule::default();
        schedule.add(Affected::due([image("a"), image("b"), Key::Rollout]));
        assert_eq!(schedule.waiting(), 3);
        assert_eq!(schedule.take(Instant::now()), Next::Due(Key::Rollout));
    }

    #[test]
    fn nothing_waits_once_the_line_is_abandoned() {
        let mut schedule = Schedule::default();
        schedule.add(Affected::due([image("a")]));
        schedule.abandon_waiting();
        assert_eq!(schedule.waiting(), 0);
    }

    #[test]
    fn a_reconcile_counts_as_running_until_it_is_finished() {
        let mut schedule = Schedule::default();
        let now = Instant::now();
        schedule.add(Affected::due([image("a")]));
        schedule.take(now);
        assert_eq!(schedule.oldest_start(), Some(now));
        schedule.finish(&image("a"));
        assert_eq!(schedule.oldest_start(), None);
    }

    #[test]
    fn a_deleted_object_leaves_the_line_and_loses_its_timer() {
        let mut schedule = Schedule::default();
        let now = Instant::now();
        schedule.add(Affected::due([image("a"), image("b")]));
        schedule.wake_at(&image("a"), Some(now));
        schedule.add(Affected {
            gone: vec![image("a")],
            due: Vec::new(),
        });
        assert_eq!(schedule.take(now), Next::Due(image("b")));
        assert_eq!(schedule.take(now), Next::Nothing);
    }

    #[test]
    fn failures_wait_ever_longer_until_a_success() {
        let mut schedule = Schedule::default();
        let now = Instant::now();
        let fail = |schedule: &mut Schedule| {
            schedule.failed(&Key::Rollout, now, 0.5);
            schedule.take(now)
        };
        let after = |millis| Next::NothingUntil(now + Duration::from_millis(millis));
        assert_eq!(
            [fail(&mut schedule), fail(&mut schedule)],
            [after(250), after(500)]
        );
        schedule.succeeded(&Key::Rollout);
        assert_eq!(fail(&mut schedule), after(250));
    }
}
