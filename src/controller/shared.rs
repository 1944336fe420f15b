//! What the operator's tasks share: the reconciler and its schedule, each behind a lock.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use crate::reconcile::Reconciler;
use crate::reconcile::checks::RunId;
use crate::reconcile::object::Key;
use crate::reconcile::schedule::{Affected, Next, Schedule};
use crate::reconcile::state::Settings;
use crate::reconcile::time::Now;

pub fn now() -> Now {
    Now {
        instant: Instant::now(),
        date: Timestamp::now(),
    }
}

/// A task that panics ends the process, so what it left behind a lock is only used on the way out.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Shared {
    reconciler: Mutex<Reconciler>,
    schedule: Mutex<Schedule>,
    rescheduled: Notify,
    running_checks: Mutex<HashMap<RunId, AbortHandle>>,
}

/// A reconcile in progress. It ends when this is dropped.
pub struct ReconcileGuard {
    pub key: Key,
    shared: Arc<Shared>,
}

impl Drop for ReconcileGuard {
    fn drop(&mut self) {
        self.shared.schedule(|schedule| schedule.finish(&self.key));
    }
}

impl Shared {
    pub fn new(settings: Settings) -> Self {
        Self {
            reconciler: Mutex::new(Reconciler::new(settings)),
            schedule: Mutex::default(),
            rescheduled: Notify::new(),
            running_checks: Mutex::default(),
        }
    }

    /// Gives the reconciler to one caller at a time, and then stops the checks that it has
    /// abandoned.
    pub fn with<T>(&self, use_it: impl FnOnce(&mut Reconciler, Now) -> T) -> T {
        let mut reconciler = lock(&self.reconciler);
        let result = use_it(&mut reconciler, now());
        for id in reconciler.take_abandoned_runs() {
            if let Some(task) = lock(&self.running_checks).remove(&id) {
                task.abort();
            }
        }
        result
    }

    /// For a caller that only asks, and decides nothing for any object.
    pub fn read<T>(&self, ask: impl FnOnce(&Reconciler, Now) -> T) -> T {
        ask(&lock(&self.reconciler), now())
    }

    pub fn has_started(&self) -> bool {
        self.read(|reconciler, _| reconciler.cluster.watches.have_started())
    }

    /// Changes the state, and schedules the objects that this affects.
    pub fn change(&self, change: impl FnOnce(&mut Reconciler, Now) -> Affected) {
        self.with(|reconciler, now| {
            let affected = change(reconciler, now);
            self.schedule(|schedule| schedule.add(affected));
        });
    }

    pub fn schedule(&self, change: impl FnOnce(&mut Schedule)) {
        change(&mut lock(&self.schedule));
        self.rescheduled.notify_one();
    }

    /// Runs a check in the background, until it ends or is abandoned.
    pub fn spawn_check(
        self: &Arc<Self>,
        id: RunId,
        check: impl Future<Output = ()> + Send + 'static,
    ) {
        let shared = self.clone();
        // Held across the spawn, so that the task cannot remove its entry before that is there.
        let mut running = lock(&self.running_checks);
        let task = tokio::spawn(async move {
            check.await;
            lock(&shared.running_checks).remove(&id);
        });
        running.insert(id, task.abort_handle());
    }

    /// Waits for an object to be due.
    pub async fn next_due(self: &Arc<Self>) -> ReconcileGuard {
        loop {
            let next = lock(&self.schedule).take(Instant::now());
            match next {
                Next::Due(key) => {
                    return ReconcileGuard {
                        key,
                        shared: self.clone(),
                    };
                }
                Next::NothingUntil(time) => {
                    tokio::time::timeout_at(time.into(), self.rescheduled.notified())
                        .await
                        .ok();
                }
                Next::Nothing => self.rescheduled.notified().await,
            }
        }
    }

    pub fn objects_waiting(&self) -> usize {
        lock(&self.schedule).waiting()
    }

    /// How long the oldest running reconcile has taken so far.
    pub fn longest_reconcile(&self) -> Duration {
        lock(&self.schedule)
            .oldest_start()
            .map_or(Duration::ZERO, |start| start.elapsed())
    }
}
