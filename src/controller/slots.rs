//! How many reconciles run at once.
//!
//! Many writes at once help only while they are on their way. Once they queue up inside the API
//! server, its task that serves our watch gets too little time, and the server drops the watch as
//! unresponsive. So slots are used only as long as the writes do not slow down.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};

use super::shared::lock;

/// The API server buffers at least 20 events for a watch.
const MOST_QUEUED_WRITES: u32 = 16;

/// How many writes may be under way.
struct Limit {
    current: u32,
    /// `--concurrency`.
    most: u32,
    /// A write that took this long is taken not to have queued.
    fastest_write: Duration,
}

impl Limit {
    fn new(most: u32) -> Self {
        Self {
            current: most.min(MOST_QUEUED_WRITES),
            most,
            fastest_write: Duration::MAX,
        }
    }

    fn observe(&mut self, write: Duration) {
        self.fastest_write = self.fastest_write.min(write);
        // Of the writes under way, as large a share is queued as of the time of this one.
        let time_queued = write.saturating_sub(self.fastest_write);
        if time_queued * self.current > write * MOST_QUEUED_WRITES {
            self.current -= 1;
        } else {
            self.current = self.most.min(self.current + 1);
        }
    }
}

pub struct Slots {
    semaphore: Arc<Semaphore>,
    limit: Mutex<Limit>,
    /// The slots above the limit.
    withheld: Mutex<Vec<OwnedSemaphorePermit>>,
}

impl Slots {
    /// `semaphore` has `most` permits, and gets them all back when this is dropped.
    pub fn new(semaphore: Arc<Semaphore>, most: u16) -> Self {
        let limit = Limit::new(most.into());
        let withheld = (limit.current..limit.most)
            .filter_map(|_| semaphore.clone().try_acquire_owned().ok())
            .collect();
        Self {
            semaphore,
            limit: Mutex::new(limit),
            withheld: Mutex::new(withheld),
        }
    }

    pub async fn take(&self) -> Result<OwnedSemaphorePermit, AcquireError> {
        self.semaphore.clone().acquire_owned().await
    }

    pub fn give_back(&self, slot: OwnedSemaphorePermit) {
        let limit = lock(&self.limit);
        let mut withheld = lock(&self.withheld);
        withheld.push(slot);
        withheld.truncate((limit.most - limit.current) as usize);
    }

    /// Takes note of how long a status write took.
    pub fn observe(&self, write: Duration) {
        lock(&self.limit).observe(write);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Against a server that is this far away, and takes this long for one write after the other.
    fn settles_at(most: u32, round_trip_ms: u64, work_ms: u64) -> u32 {
        let mut limit = Limit::new(most);
        limit.observe(Duration::from_millis(round_trip_ms + work_ms));
        for _ in 0..200 {
            let when_busy = work_ms * u64::from(limit.current);
            limit.observe(Duration::from_millis(
                when_busy.max(round_trip_ms + work_ms),
            ));
        }
        limit.current
    }

    #[test]
    fn all_slots_are_used_for_a_distant_server_and_few_for_a_busy_one() {
        assert_eq!(settles_at(64, 100, 1), 64);
        assert!((16..=18).contains(&settles_at(64, 0, 3)));
        assert_eq!(settles_at(4, 0, 3), 4);
    }
}
